"""Figure 17: the error of the inventory value against the tree's height.

Figure 16's problems with b = 5. The table also holds the closed form, which is linear in T.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import Run
from experiments.inventory_values import both_models


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    return both_models(run, "stages", stages=[2, 3, 4], branching=5)
