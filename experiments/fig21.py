"""Figure 21: three dependent products.

Panel a is Table 2 with D = 3 and T = 2. Panel b has T = 2, b = 5 and correlations of 0.5.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import OPTIMAL, Run
from experiments.inventory_values import error_curves, value_errors
from experiments.ordering import products, strategy
from fbjax.plots.style import panels


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    figure, (a, b) = panels(2, 2, (5.6, 4.2))
    errors = value_errors(run, dim=3, stages=2, branching=[2, 5, 16], method=OPTIMAL)
    numbers = [
        error_curves(a, errors, "branching", "a. optimal value"),
        strategy(run, b, products(run.pick(3, 1), 2), run.pick(5, 2), "b. orders of all products"),
    ]
    return figure, pd.concat(numbers)
