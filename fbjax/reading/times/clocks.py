"""Days that are unlike the others: when local clocks change, and when an exchange is closed."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fbjax.reading.times.dates import DAY, usual_step

HOUR = pd.Timedelta(hours=1)
LONGEST_CLOSURE = 6 * DAY  # from one trading day to the next, over a holiday weekend


def are_trading_days(dates: pd.DatetimeIndex) -> bool:
    return usual_step(dates) == DAY and bool((dates.day_of_week < 5).all())


def odd_days(dates: pd.DatetimeIndex) -> NDArray[np.bool_]:
    """The rows of days that repeat or skip just one hour, at night in spring or autumn."""
    if len(dates) < 2 or (step := usual_step(dates)) > HOUR:
        return np.zeros(len(dates), bool)
    distinct = dates.unique().sort_values()
    after_gap = distinct[1:][np.diff(distinct) == HOUR + step]
    repeated = dates[dates.duplicated()]
    by_day = pd.Series(repeated.normalize()).value_counts()
    repeated = repeated[repeated.normalize().isin(by_day.index[by_day == HOUR // step])]
    found = repeated.append(after_gap - HOUR)
    likely = ((found.hour <= 3) | (found.hour == 23)) & found.month.isin([3, 4, 9, 10, 11])
    return dates.normalize().isin(found[likely].normalize())
