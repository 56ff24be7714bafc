"""Backtests of `fb.forecast` beside a naive forecast and statsmodels' exponential smoothing.

The argument is a folder with the series that docs/forecasts.md describes.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from timing import header, row

import fbjax as fb

ORIGINS, DRAWS = 40, 4000
LEVELS = (np.arange(200) + 0.5) / 200
# The file, the column, the horizon, the peers' season, and the natural bounds.
CASES = [
    ("power_price", "price", 24, 24, (-np.inf, np.inf)),
    ("site_a", "solar", 24, 24, (0, 1)),
    ("site_a", "load", 24, 24, (0, np.inf)),
    ("site_b", "wind", 24, 24, (0, 1)),
    ("river", "flow", 7, 1, (0, np.inf)),
    ("share_prices", "AMZN", 5, 1, (0, np.inf)),
]


def naive(past: np.ndarray, stages: int, season: int) -> np.ndarray:
    """The last season again, plus each error that this has made from the same point."""
    origins = range(season, len(past) - stages + 1, season)
    errors = [past[t : t + stages] - np.resize(past[t - season : t], stages) for t in origins]
    return np.resize(past[-season:], stages) + np.array(errors)


def smoothing(past: np.ndarray, stages: int, season: int) -> np.ndarray:
    """Additive errors and season. A positive series is also tried in logarithms, by likelihood."""
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    def fit(values: np.ndarray) -> object:
        form = {}
        if season > 1:  # the mean profile is near the likeliest one, and far quicker to find
            profile = values.reshape(-1, season).mean(0) - values.mean()
            form = {"seasonal": "add", "seasonal_periods": season, "initial_seasonal": profile}
            form |= {"initialization_method": "known", "initial_level": values[0] - profile[0]}
        return ETSModel(pd.Series(values), **form).fit(disp=False)

    plain, logs = fit(past), fit(np.log(past)) if past.min() > 0 else None
    in_logs = logs is not None and logs.llf - np.log(past).sum() > plain.llf
    chosen, noise = (
        logs if in_logs else plain,
        np.random.default_rng(0).normal(size=(stages, DRAWS)),
    )
    errors = noise * chosen.mse**0.5
    draws = chosen.simulate(stages, anchor="end", repetitions=DRAWS, random_errors=errors)
    return np.exp(draws.to_numpy().T) if in_logs else draws.to_numpy().T


def scores(draws: np.ndarray, outcome: np.ndarray, bounds: tuple) -> list[float]:
    """The CRPS, how often the 90% interval held, and the share of values out of bounds."""
    errors = (outcome - np.quantile(draws, LEVELS, axis=0)).T
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    crps = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
    outside = (draws < bounds[0]) | (draws > bounds[1])
    return [crps, ((low <= outcome) & (outcome <= high)).mean(), outside.mean()]


def main(folder: str, *wanted: str) -> None:
    columns = ["CRPS", "held", "out of bounds"]
    header("series", "naive CRPS", *columns, "models", *(f"smoothing: {x}" for x in columns))
    for file, column, stages, season, bounds in CASES:
        if wanted and column not in wanted:
            continue
        frame = pd.read_csv(Path(folder) / f"{file}.csv", index_col=0)[[column]]
        values, results, models = frame[column].to_numpy(), [], Counter()
        origins = np.linspace(len(frame) // 2, len(frame) - stages, ORIGINS).astype(int)
        for t in origins // season * season:
            process = fb.forecast(frame[:t], stages)
            models.update(line.split()[1] for line in process.notes if "(chosen)" in line)
            draws = [peer(values[:t], stages, season) for peer in (naive, smoothing)]
            draws.append(np.asarray(process.sample(0, DRAWS))[..., 0])
            results.append([scores(own, values[t : t + stages], bounds) for own in draws])
        (base, *_), theirs, ours = np.mean(results, 0)
        shown = [[f"{x[0] / base:.3f}", f"{x[1]:.0%}", f"{x[2]:.1%}"] for x in (ours, theirs)]
        chosen = ", ".join(f"{model} {count}" for model, count in models.most_common())
        row(f"{file} {column}", f"{base:.4g}", *shown[0], chosen, *shown[1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) < 2:
        sys.exit("Name the folder of the series: scripts/benchmark forecasts FOLDER")
    main(*sys.argv[1:])
