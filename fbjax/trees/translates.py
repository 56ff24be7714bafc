"""Recognising a stage whose nodes all branch alike, as in the trees built for a Gaussian."""

import numpy as np
from jax import Array

from fbjax.trees.layout import is_regular, parent_widths
from fbjax.trees.tree import Tree

_ROUNDING = 32  # in units of the last place


def branches_alike(tree: Tree, t: int, points: Array) -> bool:
    """Whether each parent's children are the first parent's, shifted, up to rounding.

    `points` begins with a row for each node of stage t.
    """
    if not is_regular(tree.topology):
        return False
    nodes, parents = tree.topology.widths[t], parent_widths(tree.topology)[t]
    probs = np.asarray(tree.probs[t, :nodes]).reshape(parents, -1)
    families = np.asarray(points[:nodes]).reshape(*probs.shape, -1)
    offsets, tolerance = families - families[:, :1], _ROUNDING * np.finfo(probs.dtype).eps
    same_offsets = abs(offsets - offsets[0]) <= tolerance * abs(families).max((0, 1))
    return bool(same_offsets.all() and np.allclose(probs, probs[0], rtol=tolerance, atol=0))
