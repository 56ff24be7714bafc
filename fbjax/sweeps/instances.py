"""The process, prices and key of a case. They depend on the case alone, never on its neighbours."""

from typing import NamedTuple

import numpy as np

from fbjax.processes.gaussians.covariance import check_covariance
from fbjax.sweeps.jobs import key_data
from fbjax.sweeps.spec import Case

_REDRAWS = 200


class Instance(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    rapid_price: np.ndarray
    retention: np.ndarray
    key: np.ndarray


def instance(case: Case, dtype: str) -> Instance:
    """Draw a case's problem. All methods and branchings get the same problems and samples."""
    key, rng = key_data(case._asdict())
    shape = (case.stages, case.dim)
    rapid_price, loss = 1 + rng.uniform(1e-3, 1, shape), 0.1 * rng.random(shape)
    mean, cov = _moments(case, rng)
    if case.covariance == "table2" and case.model != "gaussian":
        mean, cov = np.log(mean), cov / 1000
    check_covariance("The covariance", cov, *shape)
    retention = 1 - loss if case.storage == "loss" else loss
    return Instance(*(x.astype(dtype) for x in (mean, cov, rapid_price, retention)), key)  # type: ignore[call-arg]


def _moments(case: Case, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    stages, dim, size = case.stages, case.dim, case.stages * case.dim
    mean = case.scale * rng.random((stages, dim))
    if case.covariance == "full":
        factor = rng.normal(size=(size, 2 * size))
        return mean, case.scale * factor @ factor.T / (2 * size)
    if case.covariance == "table2":
        between = np.triu(10 * case.scale * rng.random((size, size)), 1)
        return np.full((stages, dim), 100.0), 100 * np.eye(size) + between + between.T
    if case.covariance == "table1":
        over_time = _uniform_definite(stages, rng)
    else:
        over_time = case.correlation ** abs(np.arange(stages)[:, None] - np.arange(stages))
    return mean, case.scale * np.kron(over_time, np.eye(dim))


def _uniform_definite(size: int, rng: np.random.Generator) -> np.ndarray:
    for _ in range(_REDRAWS):
        upper = np.triu(rng.random((256, size, size)))
        candidates = upper + np.triu(upper, 1).swapaxes(1, 2)
        if (definite := np.linalg.eigvalsh(candidates)[:, 0] > 0).any():
            return candidates[definite.argmax()]
    raise ValueError(
        f"No uniform {size} × {size} matrix was positive definite. Use 4 stages or fewer."
    )
