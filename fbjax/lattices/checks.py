"""Warning of what a lattice cannot keep of its source."""

import numpy as np

from fbjax.basics.arguments import warn
from fbjax.kernels import to_host
from fbjax.lattices.lattice import Lattice
from fbjax.lattices.moments import lattice_moments
from fbjax.processes.misses import misses_of
from fbjax.processes.moments import Moments, observed_moments

CHECKED_LAGS = 12
_CHECKED_PATHS = 8192
_NOTABLE_LOSS = 0.05


def check_memory_of(paths: np.ndarray, weights: np.ndarray) -> None:
    some = np.random.default_rng(0).choice(len(paths), min(len(paths), _CHECKED_PATHS), False)
    weights = weights[some] / weights[some].sum()
    moments = observed_moments(paths[some], weights, min(paths.shape[1] - 1, CHECKED_LAGS))
    warn_of_lost_memory(moments, 1 / float(weights @ weights))


def warn_of_lost_memory(moments: Moments, samples: float, hidden_state: bool = False) -> None:
    error, stage, lag = _dependence_lost(to_host(moments))
    if error > _NOTABLE_LOSS + 4 / samples**0.5:
        remedy = "Use state=True" if hidden_state else "Add what it remembers as a variable"
        warn(
            "The source is not Markov in its value, and a lattice remembers nothing else. That "
            f"puts correlations off by up to {error:.2f}, between stages {stage - lag} and "
            f"{stage}. {remedy}, or use a tree."
        )


def _dependence_lost(moments: Moments) -> tuple[float, int, int]:
    """The largest error in a correlation if only the last value counts; its stage and its lag."""
    true = np.asarray(moments.correlations, float)
    implied, inverses = true.copy(), np.linalg.pinv(true[:, 0], 1e-6, hermitian=True)
    for t in range(1, len(true)):
        implied[t, 2:] = true[t, 1] @ inverses[t - 1] @ implied[t - 1, 1:-1]
    errors = abs(implied - true)
    stage, lag = np.unravel_index(errors.argmax(), errors.shape)[:2]
    return float(errors.max()), int(stage) + 1, int(lag)


def warn_of_misses(lattice: Lattice, source: Moments) -> None:
    """Compare a finished lattice's stages with the source's."""
    lattice, source = to_host((lattice, source))
    if not (np.isfinite(lattice.values).all() and np.isfinite(lattice.transitions).all()):
        return  # that is an error, which the caller raises
    source = source._replace(lagged=source.lagged[:, :1])
    rounding = 4 * float(np.finfo(lattice.values.dtype).eps)
    misses = misses_of(lattice_moments(lattice, 0), source, rounding)
    if parts := misses.of_means() + misses.of_variances():
        several = ", or a matched tree, which needs far fewer" * (lattice.dim > 1)
        warn(f"The matched lattice misses {'; '.join(parts)}. Use more nodes{several}.")
