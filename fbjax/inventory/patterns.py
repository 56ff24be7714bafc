"""Built-in demand patterns."""

import numpy as np

from fbjax.basics.arguments import check_choice, check_count
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal

_SHAPES = {
    "constant": lambda x: 100 + 0 * x,
    "rising": lambda x: 50 + 100 * x,
    "falling": lambda x: 150 - 100 * x,
    "life-cycle": lambda x: 50 + 100 * np.sin(np.pi * x) ** 2,
}


def demand_pattern(name: str, stages: int, model: str = "gaussian") -> Gaussian | LogNormal:
    """Demand around 100 whose variance equals its mean, with correlation 0.5 between stages."""
    check_choice("pattern", name, _SHAPES)
    check_choice("model for a pattern", model, ("gaussian", "lognormal"))
    check_count("stages", stages, 1000)
    mean, time = _SHAPES[name](np.linspace(0, 1, stages)), np.arange(stages)
    cov = 0.5 ** np.abs(time[:, None] - time) * np.sqrt(np.outer(mean, mean))
    if model == "gaussian":
        return Gaussian(mean, cov)
    log_cov = np.log1p(cov / np.outer(mean, mean))
    return LogNormal(np.log(mean) - np.diag(log_cov) / 2, log_cov)
