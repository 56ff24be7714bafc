"""Figure 20: orders of one product under rising and falling demand.

T = 7, b = 3, h = 1.5 and l = 0.9. The variance equals the mean, and the correlation is 0.5.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import Run
from experiments.ordering import patterns


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    return patterns(run, "rising", "falling")
