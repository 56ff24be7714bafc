"""The backward step beside a compiled one-sample loop, and very large trees."""

import sys

import jax
import numba
import numpy as np
from timing import header, in_fresh_process, row, timed

import fbjax as fb
from fbjax.processes.base import dynamics_of
from fbjax.quantizers.algorithm1.backward import Descent, Origins, backward_pass
from fbjax.traversal.information import parent_beliefs

SUBTREES, SAMPLES = 100, 20_000


@numba.njit(fastmath=True)
def one_sample_loop(
    first: np.ndarray,
    second: np.ndarray,
    means: np.ndarray,
    factor: np.ndarray,
    steps: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Algorithm 1 on two stages, then a count on fresh samples.

    It stores each node once, shares first-stage distances among siblings, and reads its steps
    from a table.
    """
    subtrees, branches, dim = first.shape
    counts = np.zeros((subtrees, branches, branches))
    noise, x = np.empty(2 * dim, np.float32), np.empty(2 * dim, np.float32)
    for s in range(subtrees):
        for k in range(2 * len(steps)):
            for d in range(2 * dim):
                noise[d] = rng.standard_normal()
                value = means[s, d]
                for e in range(d + 1):
                    value += factor[d, e] * noise[e]
                x[d] = value
            least, node, leaf = np.float32(1e30), 0, 0
            for i in range(branches):
                shared = np.float32(0)
                for d in range(dim):
                    shared += (first[s, i, d] - x[d]) ** 2
                for j in range(branches):
                    cost = shared
                    for d in range(dim):
                        cost += (second[s, i, j, d] - x[dim + d]) ** 2
                    if cost < least:
                        least, node, leaf = cost, i, j
            if k >= len(steps):
                counts[s, node, leaf] += 1
                continue
            for d in range(dim):
                first[s, node, d] -= steps[k] / branches * (first[s, node, d] - x[d])
                second[s, node, leaf, d] -= steps[k] * (second[s, node, leaf, d] - x[dim + d])
    return counts


def distortion(
    first: np.ndarray, second: np.ndarray, means: np.ndarray, fresh: np.ndarray
) -> float:
    """The window's path distortion over all subtrees, on the same fresh samples for each method."""
    firsts = np.broadcast_to(first[:, :, None], second.shape)
    points = np.concatenate([firsts, second], -1).reshape(SUBTREES, -1, means.shape[1])
    costs = [((z**2).sum(1) - 2 * fresh @ z.T).min(1).mean() for z in points - means[:, None]]
    return float(np.sqrt(np.mean(costs) + (fresh**2).sum(1).mean()))


def step(process: fb.Gaussian, tree: fb.Tree, method: fb.ForwardBackward) -> fb.Tree:
    # This is the general step: it refines each subtree, and takes no shortcut for Gaussians.
    dynamics = dynamics_of(process)
    origins = Origins(dynamics, *parent_beliefs(dynamics, tree, (1,)))
    descent = Descent(method.samples, method.window, method.step, method.batch_size, 2)
    return backward_pass(tree, origins, [1], np.uint32(1), descent)


def compare(branches: int, dim: int) -> None:
    process = fb.random_walk(3, noise_cov=np.ones(dim))
    tree = fb.quantize(process, [SUBTREES, branches, branches], fb.Stagewise(restarts=2))
    means = np.tile(tree.values[0, :SUBTREES], 2)
    factor = np.linalg.cholesky(np.asarray(process.cov)[: 2 * dim, : 2 * dim])
    fresh = np.random.default_rng(1).normal(size=(50_000, 2 * dim)) @ factor.T

    def window(tree: fb.Tree) -> tuple[np.ndarray, np.ndarray]:
        first = np.array(tree.values[1, : SUBTREES * branches]).reshape(SUBTREES, branches, dim)
        return first, np.array(tree.values[2]).reshape(SUBTREES, branches, branches, dim)

    def loop(damping: int) -> tuple[np.ndarray, np.ndarray]:
        nodes = window(tree)
        steps = ((np.arange(1, SAMPLES + 1) + damping) ** -0.75).astype(np.float32)
        one_sample_loop(*nodes, means, factor, steps, np.random.default_rng(0))
        return nodes

    theirs = timed(lambda: loop(100))
    baselines = [distortion(*nodes, means, fresh) for nodes in (loop(0), theirs.result)]
    for name, rule in (("default", "damped"), ("longer", longer_steps)):
        method = fb.ForwardBackward(samples=SAMPLES, step=rule)
        ours = timed(lambda method=method: step(process, tree, method))
        scores = [*baselines, distortion(*window(ours.result), means, fresh)]
        times = (theirs.warm, ours.cold, ours.warm, theirs.warm / ours.warm)
        row(f"{branches}, {dim}", name, *times, *(f"{score:.4f}" for score in scores))


def longer_steps(count: jax.Array) -> jax.Array:
    """Six times the paper's step, damped for longer. Batches average out the extra noise."""
    return 3 * (count + 1000) ** -0.75


def beside_numba() -> None:
    columns = ("steps", "loop s", "cold s", "warm s", "ratio")
    header("b, D", *columns, "path distortion: paper's loop", "damped loop", "fbjax")
    for shape in [(3, 1), (5, 3), (2, 9), (10, 1)]:
        compare(*shape)


def large() -> None:
    header("process, b = 10", "method", "T", "cold s", "warm s", "warm µs a node", "peak GB")
    lognormal = "fb.geometric_brownian_motion({}, 0.1)"
    for name, process, method, heights in [
        ("random walk", "fb.random_walk({})", "forward-backward", (4, 5, 6)),
        ("lognormal", lognormal, "nested", (4, 5, 6)),
        ("lognormal", lognormal, "forward-backward", (3, 4)),
    ]:
        for stages in heights:
            code = (
                f"import sys; sys.path.insert(0, {sys.path[0]!r})\n"
                "import fbjax as fb, timing\n"
                f"p = {process.format(stages)}\n"
                f"t = timing.timed(lambda: fb.quantize(p, [10] * {stages}, {method!r}), 1)\n"
                "print(t.cold, t.warm)"
            )
            output, _, peak = in_fresh_process(code)
            first, warm = map(float, output.split())
            nodes = sum(10**t for t in range(1, stages + 1))
            row(name, method, stages, first, warm, 1e6 * warm / nodes, peak)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["beside_numba", "large"]:
        globals()[part]()
