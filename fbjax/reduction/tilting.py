"""Weights under which a few paths have the right means.

Of all such weights these have the least relative entropy to the given ones, as a lattice's rows do.
"""

import numpy as np

from fbjax.basics.types import Floats

TOLERANCE = 1e-6  # of a mean, in deviations
_RIDGE = 1e-9
_MOST_STEPS = 100


def tilted(weights: Floats, features: Floats) -> tuple[Floats, Floats]:
    """For standardised features (k, F) whose means should be 0. With the means that are left."""
    from scipy.special import logsumexp, softmax

    logs = np.log(weights.clip(1e-12))

    def objective(multipliers: Floats) -> float:
        return logsumexp(logs + features @ multipliers) + _RIDGE * multipliers @ multipliers / 2

    multipliers = np.zeros(features.shape[1])
    for _ in range(_MOST_STEPS):
        probs = softmax(logs + features @ multipliers)
        spread, gradient = features - probs @ features, probs @ features + _RIDGE * multipliers
        if abs(gradient).max(initial=0) < 1e-11:
            break
        hessian = (spread.T * probs) @ spread + _RIDGE * np.eye(len(multipliers))
        step = np.linalg.solve(hessian, gradient)
        multipliers = min((multipliers - 0.5**k * step for k in range(0, 40, 2)), key=objective)
    return probs, probs @ features
