"""Lower and upper bounds on the nested distance. Numbers in brackets are the paper's equations."""

from fbjax.distances.process_bounds import joint_terms, lipschitz, lipschitz_constants
from fbjax.distances.tree_bounds import clairvoyant_chain, split, stagewise, two_stage, wasserstein

__all__ = [
    "clairvoyant_chain",
    "joint_terms",
    "lipschitz",
    "lipschitz_constants",
    "split",
    "stagewise",
    "two_stage",
    "wasserstein",
]
