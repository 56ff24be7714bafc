"""Figure 23: Example 2's tree and its clairvoyant forms.

The vectors are the paper's. It prints 11.3919 for stage 2; they give 13.390814.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import fbjax as fb
from experiments.common import Run
from fbjax.plots.style import GREY, panels
from fbjax.plots.tree import draw_tree

_VALUES = """
    0 40.68 93.83 25.54
    53.32 95.48 26.77 25.01 92.77 6.86 29.94
    59.16 20.33 63.59 79.84 50.17 65.08 79.6 23.34 60.08 11.25 51.58 83.78 92.08 49.82 27.76 65.25
"""


def make(run: Run) -> tuple[Figure, pd.DataFrame]:
    parent = np.repeat(range(-1, 11), [1, 3, 2, 3, 2, 2, 2, 2, 3, 2, 3, 2])
    prob = np.array([10, *map(int, "23555622735519281275523591")]) / 10
    value = np.array(_VALUES.split(), float)
    tree = fb.Tree.from_nodes(parent, prob, value)
    stages = run.pick([1, 2, 3], [2])
    distances = [float(fb.nested_distance(tree, tree.clairvoyant(t), order=1)) for t in stages]
    figure, (a, b) = panels(2, 2)
    draw_tree(a, tree)
    a.set(title="line width shows probability", ylabel="value")
    b.bar_label(b.bar(list(map(str, stages)), distances, color=GREY), fmt="%.6f")
    b.set(xlabel="clairvoyant from stage", ylabel="nested distance to the tree, order 1")
    return figure, pd.DataFrame({"clairvoyant_from": stages, "nested_distance": distances})
