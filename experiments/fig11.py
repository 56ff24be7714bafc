"""Figure 11: the stage-wise terms of bound (7), and the joint terms of (14).

D = 9, λ = 10, b = 2. Each term is shown times its Lipschitz factor. Joint terms are diagnostics,
taken on the forward-backward tree.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import OPTIMAL, Run, full_process
from experiments.drawing import curves
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    figure, axes = panels(2, 2)
    numbers = []
    for ax, letter, stages in zip(axes, "ab", run.pick([4, 6], [2, 2]), strict=True):
        process, rows = full_process(run.pick(9, 1), stages), []
        for key in run.seeded(3):
            trees = {m: fb.quantize(process, [2] * stages, m, key=key) for m in OPTIMAL}
            bounds = {m: fb.bounds.lipschitz(process, tree, key=key) for m, tree in trees.items()}
            bounds["joint terms"] = fb.bounds.joint_terms(
                process, trees["forward-backward"], key=key
            )
            for name, bound in bounds.items():
                rows += [
                    (name, t, term)
                    for t, term in enumerate(np.multiply(bound.terms, bound.weights), 1)
                ]
        data = pd.DataFrame(rows, columns=["method", "stage", "weighted term"])
        numbers.append(curves(ax, data, "stage", "weighted term", f"{letter}. T = {stages}"))
        ax.set_yscale("log")
    return figure, pd.concat(numbers)
