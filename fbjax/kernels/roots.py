"""The inverse square root of a covariance, with a derivative where eigenvalues repeat."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import matmul


def inverse_root(cov: Array) -> Array:
    """C^(-1/2) for covariances (..., k, k) of order one. Near-constant directions stay small."""
    if cov.shape[-1] == 1:
        return jnp.maximum(cov, _floor(cov)) ** -0.5
    return _inverse_root(cov)


def _floor(cov: Array) -> float:
    return 1e-4 if cov.dtype == np.float32 else 1e-8


def _decomposed(cov: Array) -> tuple[Array, Array]:
    variances, directions = jnp.linalg.eigh(cov)
    return jnp.maximum(variances, _floor(cov)) ** 0.5, directions


@jax.custom_jvp
def _inverse_root(cov: Array) -> Array:
    deviations, directions = _decomposed(cov)
    return matmul(directions / deviations[..., None, :], directions.mT)


@_inverse_root.defjvp
def _jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    deviations, directions = _decomposed(*primals)
    a, b = deviations[..., None], deviations[..., None, :]
    turned = matmul(directions.mT, matmul(tangents[0], directions))
    change = matmul(directions, matmul(-turned / (a * b * (a + b)), directions.mT))
    return _inverse_root(*primals), change
