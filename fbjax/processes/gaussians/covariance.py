"""Checking and factoring covariances, singular ones included."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import matmul, ratio, safe_root
from fbjax.kernels import repeat_while, scan

_MOST_JITTER = 0.02


def check_covariance(name: str, cov: Array | np.ndarray, stages: int, dim: int) -> None:
    size = stages * dim
    if cov.shape != (size, size):
        raise ValueError(
            f"{name} must be shaped ({size}, {size}) for {stages} stages of dimension {dim}, "
            f"stage-major, not {cov.shape}."
        )
    if not is_concrete(cov):
        return
    # The test is on correlations, so that one large variance cannot hide a fault elsewhere.
    tolerance = 8 * size * np.finfo(cov.dtype).eps
    variance = np.diag(cov).astype(np.float64)
    deviation = np.sqrt(np.where(variance != 0, np.abs(variance), np.abs(variance).max() or 1))
    correlation = cov / np.outer(deviation, deviation)
    skew = np.abs(correlation - correlation.T)
    if skew.max() > max(tolerance, 1e-8):
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"{name} is not symmetric: entry ({i}, {j}) is {cov[i, j]:g} and entry ({j}, {i}) is "
            f"{cov[j, i]:g}. Pass the covariance itself, not a factor of it."
        )
    if (lowest := np.linalg.eigvalsh(correlation)[0]) < -max(tolerance, 1e-10):
        raise ValueError(
            f"{name} is not positive semi-definite: scaled to unit variances, it has the "
            f"eigenvalue {lowest:.3g}. Check the variances and correlations, or estimate it with "
            "`fit`."
        )


def cholesky(cov: Array) -> Array:
    """The lower Cholesky factor, with a zero column for each coordinate that earlier ones fix.

    It reproduces the covariance at any conditioning, and is NaN for a matrix that is none.
    """
    if cov.shape == (1, 1):
        return safe_root(cov, 2)
    return _factor(cov)


@jax.custom_jvp
def _factor(cov: Array) -> Array:
    """Factor the correlations, adding as little as possible to their diagonal.

    Rounding leaves a smooth process's matrix slightly indefinite. Elimination then meets pivots
    that are all noise, and dividing by them ruins the later columns.
    """
    deviation, eps = safe_root(jnp.diag(cov), 2), float(jnp.finfo(cov.dtype).eps)
    correlation = ratio(ratio((cov + cov.T) / 2, deviation), deviation[:, None])

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        jitter = state[0]
        raised = correlation + jitter * jnp.diag(jnp.diag(correlation))
        factor = _eliminate(raised, floor=16 * eps)
        sound = abs(matmul(factor, factor.T) - raised).max() <= 64 * eps
        return jnp.maximum(4 * jitter, 32 * eps), factor, sound

    usual = lax.linalg.cholesky(correlation, symmetrize_input=False)
    start = (jnp.zeros((), cov.dtype), usual, (jnp.diag(usual) ** 2 > 16 * eps).all())
    _, factor, sound = repeat_while(lambda s: ~s[2] & (s[0] < _MOST_JITTER), attempt, start)
    return jnp.where(sound, deviation[:, None] * factor, np.nan)


def _eliminate(matrix: Array, floor: float) -> Array:
    rows = jnp.arange(len(matrix))

    def add_column(columns: Array, j: Array) -> tuple[Array, None]:
        column = matrix[j] - matmul(columns[:, j], columns)
        pivot = safe_root(jnp.where(column[j] > floor, column[j], 0), 2)
        return columns.at[j].set(jnp.where(rows >= j, ratio(column, pivot), 0)), None

    return scan(add_column, jnp.zeros_like(matrix), rows)[0].T


@_factor.defjvp
def _factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _factor(*primals)
    inverse = whitener(factor)
    half_whitened = matmul((tangents[0] + tangents[0].T) / 2, inverse.T)
    whitened = matmul(inverse, half_whitened)
    # The usual rule is L · lower(whitened). This form also holds for determined coordinates.
    upper = jnp.triu(whitened) - jnp.diag(jnp.diag(whitened)) / 2
    return factor, jnp.tril(half_whitened - matmul(factor, upper))


def whitener(factor: Array) -> Array:
    """The map from centred values to innovations. A determined coordinate has innovation 0.

    Leading axes are a batch.
    """
    pivots = jnp.diagonal(factor, axis1=-2, axis2=-1)[..., None]
    if factor.shape[-1] == 1:
        return ratio(1.0, pivots)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    unit = jnp.where(pivots > 0, ratio(factor, pivots), identity)
    inverse = solve_triangular(unit, identity, lower=True)
    return jnp.tril(inverse) * ratio(1.0, pivots).mT


def inverse_root(cov: Array) -> Array:
    """C^(-1/2) for covariances (..., k, k) of order one. Near-constant directions stay small."""
    if cov.shape[-1] == 1:
        return jnp.maximum(cov, _least_variance(cov)) ** -0.5
    return _inverse_root(cov)


def _least_variance(cov: Array) -> float:
    return 1e-4 if cov.dtype == np.float32 else 1e-8


def _decomposed(cov: Array) -> tuple[Array, Array]:
    variances, directions = jnp.linalg.eigh(cov)
    return jnp.maximum(variances, _least_variance(cov)) ** 0.5, directions


@jax.custom_jvp
def _inverse_root(cov: Array) -> Array:
    deviations, directions = _decomposed(cov)
    return matmul(directions / deviations[..., None, :], directions.mT)


@_inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    deviations, directions = _decomposed(*primals)
    a, b = deviations[..., None], deviations[..., None, :]
    turned = matmul(directions.mT, matmul(tangents[0], directions))
    change = matmul(directions, matmul(-turned / (a * b * (a + b)), directions.mT))
    return _inverse_root(*primals), change
