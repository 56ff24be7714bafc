"""Figure 13: the nested distance between its bounds, and Algorithm 1 on a random tree.

D = 3, T = 3, λ = 10, and trees with b = 2. The table's last rows are the paper's two percentages:
the share of the gap between the bounds that lies above the distance, and Algorithm 1's gain.
"""

import pandas as pd
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import OPTIMAL, WITH_RANDOM, Run, full_process
from experiments.drawing import curves, level
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    process = full_process(*run.pick((3, 3), (1, 2)))
    shape, improved = [2] * process.stages, "forward-backward from random"
    references = {
        b: fb.quantize(process, [b] * len(shape), "nested") for b in run.pick([2, 5, 16], [2])
    }
    methods = {name: name for name in WITH_RANDOM} | {
        improved: fb.ForwardBackward(start=fb.MonteCarlo())
    }
    rows, shares = [], []
    for key in run.seeded():
        trees = {
            name: fb.quantize(process, shape, method, key=key) for name, method in methods.items()
        }
        rows += [
            (name, b, float(fb.nested_distance(q, tree)))
            for name, tree in trees.items()
            for b, q in references.items()
        ]
        true = {
            name: float(fb.nested_distance(process, tree, key=key)) for name, tree in trees.items()
        }
        lower, upper = (
            float(f(process, trees["stagewise"], key=key))
            for f in (fb.path_distortion, fb.bounds.lipschitz)
        )
        gap, gain = (
            (upper - true["stagewise"]) / (upper - lower),
            1 - true[improved] / true["monte-carlo"],
        )
        shares.append(
            {
                "lower": lower,
                "true": true["stagewise"],
                "upper": upper,
                "gap above": gap,
                "gain": gain,
            }
        )
    data, shares = (
        pd.DataFrame(rows, columns=["method", "b of Q_b", "nested distance to Q_b"]),
        pd.DataFrame(shares),
    )
    figure, (left, right) = panels(2, 2, (5.6, 4.2))
    optimal = data["method"].isin(OPTIMAL)
    numbers = [
        curves(
            left,
            data[optimal],
            "b of Q_b",
            "nested distance to Q_b",
            "a. bounds for the stagewise tree",
        ),
        level(left, shares["upper"].mean(), "upper bound (7)", "--"),
        level(left, shares["true"].mean(), "nested distance to the process", "-"),
        level(left, shares["lower"].mean(), "path distortion"),
        curves(right, data[~optimal], "b of Q_b", "nested distance to Q_b", "b. a random tree"),
        shares[["gap above", "gain"]].agg(["mean", "sem", "count"]).T.reset_index(names="series"),
    ]
    return figure, pd.concat(numbers)
