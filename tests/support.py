"""Examples that several test files share."""

import contextlib
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import fbjax as fb

FIXTURES = Path(__file__).parent / "fixtures"
KEY = jax.random.key(0)
EXAMPLE_1 = fb.Topology([3, [3, 4, 3]])
UNEVEN_A = fb.Topology([2, [3, 1], [2, 1, 3, 2]])
UNEVEN_B = fb.Topology([3, [1, 3, 2], [1, 2, 1, 3, 1, 2]])


def figure_2(shift=0.0, dtype=float):
    cov = np.array([[1, 0.3, 0], [0.3, 0.7, 0.3], [0, 0.3, 0.5]], dtype)
    return fb.Gaussian(np.array([1, 2, 3], dtype) + shift, cov)


def walk(stages, dim=1):
    time = np.arange(1.0, stages + 1)
    return fb.Gaussian(np.zeros((stages, dim)), np.kron(np.minimum.outer(time, time), np.eye(dim)))


def random_gaussian(seed, stages, dim):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(stages * dim, 2 * stages * dim))
    return fb.Gaussian(rng.normal(size=(stages, dim)), factor @ factor.T / factor.shape[1])


def parents_of(topology):
    parent, first, width = [-1], 0, 1
    for counts in topology.branching:
        parent += np.repeat(first + np.arange(width), counts).tolist()
        first, width = first + width, len(parent) - first - width
    return np.array(parent)


def random_tree(seed, topology, dim, awkward=False):
    """With `awkward`, values tie and probabilities are equal or zero."""
    rng, parent = np.random.default_rng(seed), parents_of(topology)
    value, weight = rng.normal(size=(len(parent), dim)), rng.uniform(0.1, 1, len(parent))
    if awkward:
        eldest = np.diff(parent, prepend=-2) > 0
        value, weight = value.round(), (eldest | (weight > 0.3)).astype(float)
    return fb.Tree.from_nodes(parent, weight / np.bincount(parent + 1, weight)[parent + 1], value)


def on_host(tree):
    return jax.tree.map(np.asarray, tree)


def moments(tree):
    values, probs = on_host(tree).scenarios()
    flat = values.reshape(len(probs), -1).astype(float)
    return probs @ flat, np.cov(flat.T, aweights=probs, bias=True)


def lognormal_moments(process):
    cov = np.asarray(process.log.cov, float)
    mean = np.exp(np.ravel(process.log.mean) + np.diag(cov) / 2)
    return mean, np.outer(mean, mean) * np.expm1(cov)


def foresight(tree):
    """How far the mean futures lie apart, of nodes that share their history."""
    paths, probs = (np.asarray(x, float) for x in on_host(tree).scenarios())
    worst = 0.0
    for t in range(tree.stages - 1):
        futures = {}
        for node in np.unique(tree.pred[t]):
            mine = tree.pred[t] == node
            if probs[mine].sum() > 0:
                future = np.average(paths[mine, t + 1 :], 0, probs[mine])
                history = (paths[mine][0, : t + 1] + 0.0).tobytes()
                worst = max(worst, abs(futures.setdefault(history, future) - future).max())
    return worst


def shifted(tree, shift):
    return dataclasses.replace(tree, values=np.asarray(tree.values) + shift)


def example_2():
    parent = [-1, 0, 0, 0, 1, 1, 2, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7, 7, 8, 8, 9, 9, 9, 10, 10]
    tenths = [10, 2, 3, 5, 5, 5, 6, 2, 2, 7, 3, 5, 5, 1, 9, 2, 8, 1, 2, 7, 5, 5, 2, 3, 5, 9, 1]
    value = [0, 40.68, 93.83, 25.54, 53.32, 95.48, 26.77, 25.01, 92.77, 6.86, 29.94, 59.16, 20.33]
    value += [63.59, 79.84, 50.17, 65.08, 79.6, 23.34, 60.08, 11.25, 51.58, 83.78, 92.08, 49.82]
    return fb.Tree.from_nodes(parent, np.array(tenths) / 10, [*value, 27.76, 65.25])


def noise_beside_walk(angle=0.0):
    """White noise of deviation 1.2 beside a standard random walk, over 5 stages."""
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    white, level = np.outer(turn[:, 0], turn[:, 0]), np.outer(turn[:, 1], turn[:, 1])
    cov = 1.44 * np.kron(np.eye(5), white) + np.kron(np.asarray(walk(5).cov), level)
    return fb.Gaussian(np.zeros((5, 2)), cov)


def pull_back(history, noise, pull):
    return (pull * history[-1] if len(history) else 0.0) + noise


def hidden_regime(state, t, noise):
    """A walk whose drift is 0 or 1, by a regime that switches with a chance of 16%."""
    level, regime = state
    regime = jnp.where(noise[1] > 1, 1 - regime, regime)
    level = jnp.where(regime == 1, level + 1, level) + noise[0]
    return (level, regime), level


@contextlib.contextmanager
def compilations():
    """The names of the programs that are lowered, which a cache on disk does not hide."""
    names = []

    def listen(event, seconds, fun_name=""):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
