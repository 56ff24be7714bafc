"""The paper's matrix of scenarios, and the projection that keeps it a tree."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import ratio


class Subtree(NamedTuple):
    """A subtree is M scenarios over a window of W stages."""

    scenarios: Array  # (M, W, D)
    pred: Array  # (M, W): each scenario's node, counted within the subtree's stage
    live: Array  # (M,): the scenarios that are not padding
    stages: Array  # (W,): the stages that are not padding


def node_sums(rows: Array, pred: Array, live: Array) -> Array:
    """Sum each entry of `rows` (M, W, ...) over the scenarios that share its node."""
    count, width = pred.shape
    node = pred + count * jnp.arange(width, dtype=pred.dtype)
    rows = jnp.where(live.reshape(-1, *[1] * (rows.ndim - 1)), rows, 0)
    flat = rows.reshape(node.size, *rows.shape[2:])
    return jax.ops.segment_sum(flat, node.ravel(), node.size)[node]


def node_sizes(subtree: Subtree) -> Array:
    """The paper's n: how many scenarios share each entry's node, (M, W)."""
    return node_sums(jnp.ones_like(subtree.scenarios[..., 0]), subtree.pred, subtree.live)


def project(rows: Array, subtree: Subtree) -> Array:
    """P = I - Aᵀ(AAᵀ)⁻¹A: each entry becomes the mean over the scenarios that share its node."""
    return ratio(node_sums(rows, subtree.pred, subtree.live), node_sizes(subtree)[..., None])
