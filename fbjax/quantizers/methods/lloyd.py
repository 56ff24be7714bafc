"""The two methods of Lloyd's iteration, whose cells serve one stage or the whole future."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from fbjax.basics.arguments import check_count
from fbjax.basics.types import Floats
from fbjax.kernels import power_of_two, take
from fbjax.processes.dynamics import Belief, Dynamics
from fbjax.processes.estimation.fitting import estimate
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.sobol import MAX_POINTS
from fbjax.quantizers.lloyd.clustering import clustered_tree, next_value
from fbjax.quantizers.lloyd.innovations import gaussian_tree
from fbjax.quantizers.lloyd.iteration import LloydSettings
from fbjax.quantizers.lloyd.recentring import recentred
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed.splitting import PathPartition, lloyd_chooser, split_paths
from fbjax.traversal.information import trackable_shares
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stagewise(LloydSettings):
    """The optimal quantizer of each node's conditional law.

    A scalar Gaussian gets the exact Lloyd–Max points. Other laws run Lloyd's iteration on
    `samples` quasi-random points, from the best of `restarts` starts. It stops when no point moves
    by 0.02% of the cells' radius, or after 1,000 steps.

    As in the paper, a node's own value is the history of its children. Where the process is not
    linear in its history, the tree's means therefore drift from the process's, unlike `Nested`'s.
    """

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        if dynamics.linear:
            return gaussian_tree(dynamics.linear, task, self, whole_future=False)
        return clustered_tree(dynamics, task, seeds.seed_of(task.key), self, next_value)[0]

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        choose = lloyd_chooser(seeds.seed_of(task.key), task.order, self)
        return split_paths(paths, task.topology, task.order, choose)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Nested(LloydSettings):
    """Cells chosen for the cost of the whole future, which lowers the nested distance itself.

    `samples` and `restarts` are as in `Stagewise`. Except for a Gaussian at order 2, which has a
    closed form, node values are then conditional means (medians at order 1) over `paths` paths.
    """

    paths: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.paths is not None:
            check_count("paths", self.paths, MAX_POINTS)

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        topology, seed, order = task.topology, seeds.seed_of(task.key), task.order
        if dynamics.linear and order == 2:
            return gaussian_tree(dynamics.linear, task, self, whole_future=True)
        forward_seed, walk_seed = seeds.pair(seed)
        shares = trackable_shares(topology, dynamics.dim, dynamics.dtype)
        features = jax.tree_util.Partial(_future, shares)
        tree, cells = clustered_tree(dynamics, task, forward_seed, self, features, keep_cells=True)
        most = max(2**13, min(2**20, 2**24 // (dynamics.stages * dynamics.dim)))
        paths = self.paths or power_of_two(min(max(2**15, 256 * topology.scenarios), most))
        return recentred(dynamics, tree, cells, walk_seed, order, paths)

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        choose = lloyd_chooser(seeds.seed_of(task.key), task.order, self)
        features = _with_forecast(paths) if len(paths) > 1 else None
        return split_paths(paths, task.topology, task.order, choose, features)


def _future(shares: Array, dynamics: Dynamics, belief: Belief, t: Array, noise: Array) -> Array:
    """Return the mean path that each noise value leads to, and the spread around it."""
    trackable = take(shares, t)
    return jax.vmap(lambda fresh: dynamics.future_features(belief, t, fresh, trackable))(noise)


def _with_forecast(paths: Paths) -> Callable[[int], Floats]:
    """Map each stage to the paths' values and a linear forecast from their past, (n, 2, D)."""
    mean, cov, _ = estimate(paths.values, paths.weights, None)
    centred, dim = (paths.values - mean).reshape(len(paths), -1), mean.shape[1]

    def features(t: int) -> Floats:
        now, known = paths.values[:, t], (t + 1) * dim
        if known == len(cov):
            return np.stack([now, np.zeros_like(now)], axis=1)
        past, across = cov[:known, :known], cov[:known, known:]
        scale = np.sqrt(np.where(np.diag(past) > 0, np.diag(past), 1))[:, None]
        inverse = np.linalg.pinv(past / scale / scale.T, hermitian=True)
        regression = inverse @ (across / scale) / scale
        # The forecast's D leading components stand for it, so that all stages share one kernel.
        leading = np.linalg.eigh(across.T @ regression)[1][:, -dim:]
        return np.stack([now, centred[:, :known] @ (regression @ leading)], axis=1)

    return features
