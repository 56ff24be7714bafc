"""Seeded series that have just done something odd, with many draws of what truly follows."""

import itertools
import warnings

import numpy as np

import fbjax as fb
from fbjax.forecasting.choice import LEVELS, crps

STAGES, DRAWS = 7, 400

# Each adds to a level of 100 with a deviation of 5. `age` is 0 at the last row, and positive later.
EVENTS = {
    **{
        f"shift of {size} for {rows}": lambda x, age, size=size, rows=rows: x + size * (age > -rows)
        for size, rows in itertools.product((-15, 25, 200), (2, 5, 12, 40))
    },
    **{
        f"trend of {slope} for {rows}": lambda x, age, slope=slope, rows=rows: (
            x + slope * (age + rows).clip(0)
        )
        for slope, rows in ((0.1, 1000), (1, 1000), (-0.05, 1000), (1, 25), (3, 10))
    },
    **{
        f"spike of {size}, {ago} ago": lambda x, age, size=size, ago=ago: x + size * (age == -ago)
        for size, ago in itertools.product((-90, 60, 5000), (0, 1, 6))
    },
    **{f"stop for {rows}": lambda x, age, rows=rows: x * (age <= -rows) for rows in (3, 10, 18)},
    "nothing": lambda x, age: x,
}
GRID = list(itertools.product(EVENTS, (30, 100, 400), (0, 0.7)))


def judged(event, rows, persistence, seed):
    """The forecast's CRPS over the naive one's, and whether it warned."""
    rng = np.random.default_rng([seed, rows, list(EVENTS).index(event)])
    noise = np.hstack(
        [np.tile(rng.normal(size=rows), (DRAWS, 1)), rng.normal(size=(DRAWS, STAGES))]
    )
    for t in range(1, rows + STAGES):
        noise[:, t] = persistence * noise[:, t - 1] + (1 - persistence**2) ** 0.5 * noise[:, t]
    paths = EVENTS[event](100 + 5 * noise, np.arange(1 - rows, 1 + STAGES))
    past, futures = paths[0, :rows], paths[:, rows:]
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = np.asarray(fb.forecast(past, STAGES).sample(0, 4000))[..., 0]
    # The naive forecast is the last row, plus each error that this has made.
    naive = past[-1] + np.array(
        [past[t + 1 : t + 1 + STAGES] - past[t] for t in range(rows - STAGES)]
    )
    scores = [crps(np.quantile(x, LEVELS, axis=0)[:, None], futures).mean() for x in (ours, naive)]
    return scores[0] / max(scores[1], 1e-9), bool(caught)
