"""Comparing the finished tree with its source, and saying what it could not match."""

import numpy as np
from jax import Array

from fbjax.basics.arguments import warn
from fbjax.kernels import to_host
from fbjax.processes.misses import misses_of, stages_in_words
from fbjax.processes.moments import Moments, observed_moments
from fbjax.quantizers.matching.stages import Stage
from fbjax.trees.tree import Tree


def warn_of_misses(tree: Tree, source: Moments, stages: list[Stage], conditional: Array) -> None:
    """Warn of missed moments. `conditional` has each stage's worst error in a node's own."""
    source = to_host(source)
    conditional = to_host(conditional)
    values, probs = to_host(tree).scenarios()
    if not np.isfinite(values).all():
        return  # that is an error, which the caller raises
    lags = source.lagged.shape[1] - 1
    ours = observed_moments(values, probs / probs.sum(dtype=float), lags)
    misses = misses_of(ours, source, 4 * float(np.finfo(values.dtype).eps))
    parts = misses.of_means() + misses.of_variances() + misses.of_correlations()
    if len(missed := np.flatnonzero(~(conditional <= 0.05))):
        worst = conditional.max()
        size = f"{worst:.0%}" if worst < 1 else f"a factor of {1 + worst:,.1f}"
        parts.append(f"the conditional moments of {stages_in_words(missed)}, by up to {size}")
    varying = np.asarray(source.variance > 0).sum(1)
    needed = 1 + varying.cumsum()
    narrow = np.flatnonzero((np.array(tree.topology.widths) < needed) & (varying > 0)).tolist()
    if unchecked := [t for t in narrow if t > lags and not stages[t].mean_only]:
        parts.append(f"correlations over more than {lags} stages at {stages_in_words(unchecked)}")
    if not parts:
        return
    if narrow:
        t, nodes = narrow[0], tree.topology.widths[narrow[0]]
        cause = f"Stage {t + 1} has {nodes} of the {needed[t]} nodes that it needs, so branch more"
    else:
        cause = "The process is skewed, bounded or discrete, so use larger factors"
    warn(f"The matched tree misses {'; '.join(parts)}. {cause}. fb.fidelity shows what is kept.")
