"""Figure 22: the inventory value against prices and capacity.

T = 2, b = 5, mean demand 100 and variance 100 λ. On the left h = 1 + l. On the right h = 1.5,
l = 0.9, λ = 1, and all products share the capacity.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import OPTIMAL, Run
from experiments.drawing import curves, level
from experiments.ordering import products
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    figure, axes = panels(4, 2)
    numbers, factor = [], run.pick(5, 2)
    for left, right, letters, count in zip(
        axes[::2], axes[1::2], ("ab", "cd"), run.pick((1, 3), (1, 1)), strict=True
    ):
        priced, limited = [], []
        for key in run.seeded():
            for scale in (1, 2, 4):
                tree = fb.quantize(
                    products(count, 2, scale), [factor] * 2, "forward-backward", key=key
                )
                for kept in np.linspace(0.05, 0.99, run.pick(12, 3)):
                    value = fb.inventory.solve(fb.inventory.Problem(1 + kept, kept), tree).value
                    priced.append((scale, kept / (1 + kept), value))
            for method in OPTIMAL:
                tree = fb.quantize(products(count, 2), [factor] * 2, method, key=key)
                for capacity in count * np.linspace(80, 130, run.pick(11, 3)):
                    problem = fb.inventory.Problem(1.5, 0.9, shared_capacity=capacity)
                    limited.append((method, capacity, fb.inventory.solve(problem, tree).value))
        prices = pd.DataFrame(priced, columns=["scale", "l / (1 + l)", "tree_value"])
        limits = pd.DataFrame(limited, columns=["method", "capacity", "tree_value"])
        best = fb.inventory.closed_form(fb.inventory.Problem(1.5, 0.9), products(count, 2)).value
        numbers += [
            curves(
                left,
                prices,
                "l / (1 + l)",
                "tree_value",
                f"{letters[0]}. D = {count}, forward-backward",
                "scale",
            ),
            curves(right, limits, "capacity", "tree_value", f"{letters[1]}. D = {count}"),
            level(right, float(best), "closed form, no capacity"),
        ]
    return figure, pd.concat(numbers)
