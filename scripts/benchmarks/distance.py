"""The exact nested distance beside pnot, beside a loop over POT, and at 10⁵ scenarios."""

import sys

import jax
import numpy as np
from timing import header, in_fresh_process, once, row, timed

import fbjax as fb

GRID = 2.0**-10


def random_tree(seed: int, factor: int, stages: int, dim: int = 1) -> fb.Tree:
    """A Monte-Carlo tree of a random walk, on pnot's grid, with no two siblings equal."""
    rng = np.random.default_rng(seed)
    values = [np.zeros((1, dim))]
    for _ in range(stages):
        steps = np.sort(np.round(rng.normal(size=(len(values[-1]), factor, dim)) / GRID), axis=1)
        steps = rng.permuted(steps + np.arange(factor)[:, None], axis=1) * GRID
        values.append((values[-1][:, None] + steps).reshape(-1, dim))
    value = np.concatenate(values)
    parent = (np.arange(len(value)) - 1) // factor
    return fb.Tree.from_nodes(parent, np.where(parent < 0, 1, 1 / factor), value)


def pnot_paths(tree: fb.Tree) -> np.ndarray:
    """Equally likely scalar scenarios as columns, with the root."""
    return np.pad(np.asarray(tree.scenarios()[0])[..., 0].T, [(1, 0), (0, 0)])


def beside_pnot() -> None:
    import _wrapper  # pnot's C++ solver; its front end would fall back to Python in silence

    header("b, T", "pnot s", "cold s", "warm s", "ratio", "relative difference")
    for factor, stages in [(10, 4), (5, 5), (3, 7), (30, 3)]:
        a, b = (random_tree(seed, factor, stages) for seed in (0, 1))
        x, y = pnot_paths(a), pnot_paths(b)
        ours = timed(lambda a=a, b=b: fb.nested_distance(a, b).value, repeats=5)
        runs = [
            once(lambda x=x, y=y: _wrapper.nested_ot_solver(x, y, GRID, False, 2, 2, False))
            for _ in range(1 if factor >= 10 else 3)
        ]
        cost, seconds = min(runs, key=lambda run: run[1])
        difference = abs(float(ours.result) ** 2 / cost - 1)
        row(f"{factor}, {stages}", seconds, ours.cold, ours.warm, seconds / ours.warm, difference)


def pot_recursion(a: fb.Tree, b: fb.Tree, factor: int) -> float:
    import ot

    later, weights = np.zeros((1, 1)), np.full(factor, 1 / factor)
    for t, width in reversed(list(enumerate(a.topology.widths))):
        costs = ot.dist(np.asarray(a.values)[t, :width], np.asarray(b.values)[t, :width]) + later
        blocks = costs.reshape(-1, factor, width // factor, factor).transpose(0, 2, 1, 3).copy()
        later = np.array([[ot.emd2(weights, weights, c) for c in line] for line in blocks])
    return float(later[0, 0])


def beside_pot() -> None:
    header("b, T at D = 3", "POT loop s", "cold s", "warm s", "ratio", "relative difference")
    for factor, stages in [(5, 4), (10, 3)]:
        a, b = (random_tree(seed, factor, stages, 3) for seed in (0, 1))
        ours = timed(lambda a=a, b=b: fb.nested_distance(a, b).value)
        pot_recursion(a.cut(1), b.cut(1), factor)
        cost, seconds = once(lambda a=a, b=b, factor=factor: pot_recursion(a, b, factor))
        difference = abs(float(ours.result) ** 2 / cost - 1)
        row(f"{factor}, {stages}", seconds, ours.cold, ours.warm, seconds / ours.warm, difference)


def large() -> None:
    header("b = 10, T = 5, float64", "s, with import and compilation", "peak GB")
    code = (
        "import jax, fbjax as fb; jax.config.update('jax_enable_x64', True)\n"
        "a, b = (fb.quantize(fb.random_walk(5), [10] * 5, 'monte-carlo', key=jax.random.key(k))"
        " for k in (0, 1))\nprint(fb.nested_distance(a, b))"
    )
    row(*in_fresh_process(code))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)  # as pnot and POT compute
    for part in sys.argv[1:] or ["beside_pnot", "beside_pot", "large"]:
        globals()[part]()
