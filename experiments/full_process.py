"""The process of Figures 11 to 13."""

import fbjax as fb
from fbjax.sweeps.instances import instance
from fbjax.sweeps.spec import Case


def full_process(dim: int, stages: int) -> fb.Gaussian:
    """Seed 0's full random covariance, with λ = 10."""
    drawn = instance(Case(dim=dim, stages=stages, scale=10, covariance="full"), "float64")
    return fb.Gaussian(drawn.mean, drawn.cov)
