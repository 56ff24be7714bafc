"""Recognising nodes that branch alike, as most do in the trees built for a Gaussian."""

import numpy as np
from jax import Array
from numpy.typing import NDArray

_ROUNDING = 32  # in units of the last place


def first_alike(children: Array, probs: Array) -> NDArray[np.intp]:
    """For each parent, the first whose children are its own, shifted, up to rounding.

    The children are paths (P, b, T, D), with probabilities (P, b).
    """
    paths, shares = np.asarray(children), np.asarray(probs)
    weights, tolerance = shares[..., None, None], _ROUNDING * np.finfo(paths.dtype).eps
    offsets = paths - (weights * paths).sum(1, keepdims=True)
    # A child is rounded at its own size and at the family's typical one, not at a rare outlier's.
    sizes = abs(paths).max(2, keepdims=True)
    sizes = np.maximum(sizes, (weights * sizes).sum(1, keepdims=True))
    first, left = np.arange(len(paths)), np.arange(len(paths))
    while len(left):
        leader, others = left[0], left[1:]
        same = (abs(shares[others] - shares[leader]) <= tolerance * shares[leader]).all(1)
        allowed = tolerance * np.maximum(sizes[others[same]], sizes[leader])
        same[same] = (abs(offsets[others[same]] - offsets[leader]) <= allowed).all((1, 2, 3))
        first[others[same]], left = leader, others[~same]
    return first
