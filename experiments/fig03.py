"""Figure 3: the nested distance from a process, approached through trees Q_b.

Figure 2's process and trees. Q_b is stage-wise, and the closed form is the limit.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import FIGURE_2, OPTIMAL, Run
from experiments.drawing import curves, level
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    process, shape = fb.Gaussian(*FIGURE_2), [run.pick(5, 2)] * 3
    references = {
        b: fb.quantize(process, [b] * 3, "stagewise") for b in run.pick([2, 5, 10, 30], [2])
    }
    figure, axes = panels(2, 2)
    numbers = []
    for ax, methods, title in zip(
        axes, (["monte-carlo"], OPTIMAL), ("a. random tree", "b. optimal trees"), strict=True
    ):
        trees = [
            (m, fb.quantize(process, shape, m, key=key)) for m in methods for key in run.seeded(8)
        ]
        rows = [
            (m, b, float(fb.nested_distance(q, tree)))
            for m, tree in trees
            for b, q in references.items()
        ]
        rows += [
            ("error term: process to Q_b", b, float(fb.nested_distance(process, q)))
            for b, q in references.items()
        ]
        data = pd.DataFrame(rows, columns=["method", "b of Q_b", "nested distance to Q_b"])
        numbers.append(curves(ax, data, "b of Q_b", "nested distance to Q_b", title))
        limit = np.mean(
            [float(fb.nested_distance(process, tree)) for m, tree in trees if m == methods[0]]
        )
        numbers.append(level(ax, limit, f"exact, process to {methods[0]}"))
    return figure, pd.concat(numbers)
