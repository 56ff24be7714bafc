"""Figure 16: the inventory value converges as the tree grows.

Eight of Table 2's problems, with T = 2. The lognormal has log-mean log 100 and covariance C / 1000.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import Run
from experiments.inventory_values import both_models


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    return both_models(run, "branching", stages=2, branching=[1, 2, 5, 10, 30])
