"""A whole distribution from a few quantiles, as forecasting tools give them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.checks import Numbers, is_concrete, real_arrays
from fbjax.basics.numerics import indices
from fbjax.kernels import kernel

TABLE_LEVELS = (np.arange(4096) + 0.5) / 4096

Bounds = tuple[Numbers | None, Numbers | None]


def checked_levels(levels: Numbers) -> np.ndarray:
    levels = np.asarray(levels, float)
    inside = ((levels > 0) & (levels < 1)).all()
    if levels.ndim != 1 or not inside or not 2 <= len(levels) == len(np.unique(levels)):
        raise ValueError(
            "levels must be two or more different numbers between 0 and 1, such as "
            f"[0.1, 0.5, 0.9], not {levels.tolist()}."
        )
    return levels


def limits_of(bounds: Bounds, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    """Check `bounds`, and expand the lower and the upper ones to (T, D, 1)."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds is a pair, such as (0, None) or (0, 1), not {bounds!r}.")
    ends = []
    for bound, absent in zip(bounds, (-np.inf, np.inf), strict=True):
        end = jnp.asarray(absent if bound is None else bound, dtype)
        end = end[:, None] if shape[1] == 1 and end.shape == shape[:1] else end
        if end.shape not in ((), shape[1:], shape):
            raise ValueError(
                f"A bound is a number, or shaped {shape[1:]} or {shape}, not {end.shape}."
            )
        ends.append(jnp.broadcast_to(end, shape)[..., None])
    if is_concrete(ends) and not (np.asarray(ends[0]) <= np.asarray(ends[1])).all():
        raise ValueError(f"The lower bound must not exceed the upper one, as in {bounds}.")
    return ends[0], ends[1]


def notes_on(quantiles: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[str]:
    faults = [
        (np.diff(quantiles) < 0, "cross", "sorted"),
        ((quantiles < lower) | (quantiles > upper), "leave the bounds", "held within"),
    ]
    notes = []
    for found, fault, remedy in faults:
        if len(stages := np.flatnonzero(found.any((1, 2)))):
            where = f"{len(stages)} of the stages, first at stage {stages[0] + 1}"
            notes.append(f"The quantiles {fault} at {where}, so they were {remedy}.")
    return notes


def table_of(levels: np.ndarray, quantiles: Array, lower: Array, upper: Array) -> Array:
    """The quantiles at TABLE_LEVELS, interpolated and extrapolated linearly in the normal score.

    So quantiles of a normal law give that law, and each tail is normal with its own spread.
    """
    from scipy.special import ndtri

    given, wanted = ndtri(levels), ndtri(TABLE_LEVELS)
    below = (given.searchsorted(wanted) - 1).clip(0, len(levels) - 2).astype(np.int32)
    share = (wanted - given[below]) / np.diff(given)[below]
    return _interpolated(quantiles, below, share.astype(quantiles.dtype), lower, upper)


@kernel()
def _interpolated(
    quantiles: Array, below: Array, share: Array, lower: Array, upper: Array
) -> Array:
    quantiles = jnp.sort(quantiles)
    table = quantiles[..., below] + share * jnp.diff(quantiles)[..., below]
    ordered = lax.cummax(lax.stop_gradient(table), 2)  # against rounding at the joints
    return jnp.clip(ordered + (table - lax.stop_gradient(table)), lower, upper)


def full_correlation(correlation: Numbers, stages: int, dim: int) -> Array:
    """The matrix (T·D, T·D). Given for the stages alone, it leaves the variables independent."""
    (matrix,) = real_arrays(correlation=correlation)
    if matrix.ndim == 0:
        if is_concrete(matrix) and abs(matrix) > 1:
            raise ValueError(f"correlation must lie between -1 and 1, not {matrix:g}.")
        powers = jnp.cumprod(jnp.where(indices(stages) > 0, matrix, 1))
        matrix = powers[abs(indices(stages) - indices(stages)[:, None])]
    by_stage = dim > 1 and matrix.shape == (stages, stages)
    return jnp.kron(matrix, np.eye(dim, dtype=matrix.dtype)) if by_stage else matrix
