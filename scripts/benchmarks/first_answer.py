"""The wait for a first answer: whole processes with no cache."""

import collections
import compileall
import contextlib
import io
import itertools
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from timing import header, row

ROOT = Path(__file__).parents[2]
RELEASE = "e4d1286"  # 0.3.0
REPEATS = 5

HORIZON = """
import jax.numpy as jnp, numpy as np, fbjax as fb
T = {stages}
lags = np.abs(np.subtract.outer(np.arange(T), np.arange(T)))
def step(state, t, noise):
    price = state[0] + jnp.exp(state[1]) * noise[0]
    return jnp.array([price, 0.9 * state[1] + 0.2 * noise[1]]), price
print(fb.quantize({process}, [2, 2, 2] + [1] * (T - 3)).values)
"""
PROCESSES = {
    "Gaussian, any covariance": "fb.Gaussian(np.zeros(T), 0.9**lags)",
    "Gaussian, autoregression": "fb.autoregression(T, 0.9)",
    "lognormal, any covariance": "fb.LogNormal(np.zeros(T), 0.1 * 0.9**lags)",
    "lognormal, Brownian": "fb.geometric_brownian_motion(T, 0.05)",
    "StateSpace, hidden volatility": "fb.StateSpace(step, T, jnp.zeros(2), noise_dim=2)",
}
DISTANCE = """
import time, jax, numpy as np, fbjax as fb
jax.config.update("jax_enable_x64", True)
measure, trees = fb.nested_distance, np.load({file!r})
a, b = (fb.Tree.from_nodes(trees["parent"], trees["prob"], trees[name]) for name in "ab")
start = time.perf_counter()
print(float(measure(a, b)) ** 2, time.perf_counter() - start)
"""
PNOT = """
import numpy as np, _wrapper
trees = np.load({file!r})
print(_wrapper.nested_ot_solver(trees["x"], trees["y"], {grid}, False, 2, 2, False))
"""
SAVE_FORECAST = """
import jax, numpy as np, fbjax as fb
jax.config.update("jax_enable_x64", True)
process = fb.forecast({file!r}, 12)
np.savez({saved!r}, quantiles=process.quantiles, cov=process.latent.cov)
"""
WARM_MATCHED = """
import timeit, jax, numpy as np, fbjax as fb
jax.config.update("jax_enable_x64", True)
saved = np.load({saved!r})
process, branching = fb.GaussianCopula(saved["quantiles"], saved["cov"]), {branching}
print(min(timeit.repeat(lambda: fb.quantize(process, branching, "matched", scale="std"), number=1)))
"""


class Run(NamedTuple):
    output: str
    seconds: float


@contextlib.contextmanager
def release(commit: str = RELEASE) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "fbjax"])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)


def run(source: Path, *arguments: str, cache: str | None = None) -> Run:
    """Python on the package in `source`, in an empty folder, and by default with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        kept = {k: value for k, value in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        variables = kept | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": cache or folder}
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=variables, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stderr)
        return Run(done.stdout, time.perf_counter() - start)


def alternating(*jobs: tuple[Path, str]) -> list[list[Run]]:
    """Each job's runs. Taking turns spreads the machine's changes of speed over all of them."""
    rounds = [[run(source, "-c", code) for source, code in jobs] for _ in range(REPEATS)]
    return [list(runs) for runs in zip(*rounds, strict=True)]


def median(runs: list[Run]) -> float:
    return statistics.median(each.seconds for each in runs)


def horizon() -> None:
    header("8 scenarios by nested", "12 stages s", "168 stages s", "ratio")
    for name, process in PROCESSES.items():
        jobs = [(ROOT, HORIZON.format(stages=stages, process=process)) for stages in (12, 168)]
        short, long = map(median, alternating(*jobs))
        row(name, short, long, long / short)


def distances() -> None:
    import jax
    import numpy as np
    from distance import GRID, pnot_paths, random_tree

    jax.config.update("jax_enable_x64", True)
    header("b, T", "call s", "whole process s", "pnot's whole process s")
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/trees.npz"
        for factor, stages in [(3, 7), (5, 5), (10, 4)]:
            a, b = (random_tree(seed, factor, stages) for seed in (0, 1))
            (parent, prob, first), second = a.to_nodes(), b.to_nodes()[2]
            paths = {"x": pnot_paths(a), "y": pnot_paths(b)}
            np.savez(file, parent=parent, prob=prob, a=first, b=second, **paths)
            ours, theirs = DISTANCE.format(file=file), PNOT.format(file=file, grid=GRID)
            runs = alternating((ROOT, ours), (ROOT, theirs))
            costs = [float(each[0].output.split()[0]) for each in runs]
            assert np.allclose(costs, costs[0], rtol=1e-12), costs
            call = statistics.median(float(each.output.split()[1]) for each in runs[0])
            row(f"{factor}, {stages}", call, *map(median, runs))


def command(*arguments: str) -> None:
    """One command beside the last release's, taking turns. Times are medians."""
    times = collections.defaultdict(list)
    with release() as old:
        for _, source in itertools.product(range(REPEATS), (old, ROOT)):
            with tempfile.TemporaryDirectory() as cache:
                for state in ("no cache", "with the cache"):
                    times[state, source].append(run(source, "-m", "fbjax", *arguments, cache=cache))
                programs = len(list(Path(cache).rglob("*-cache")))
            times["programs", source] = programs
    header(f"fbjax {arguments[0]}", "release", "now", "ratio")
    for state in ("no cache", "with the cache"):
        before, now = median(times[state, old]), median(times[state, ROOT])
        row(f"{state}, s", before, now, before / now)
    row("programs", times["programs", old], times["programs", ROOT], "")


def inflows(*files: str) -> None:
    """The default method on the four inflow files, with scores and a picture."""
    names = [str(Path(file).resolve()) for file in files]
    model = ["--model", "lognormal", "--shrinkage", "0.1113"]
    shape = ["--branching", "4,3,2,2,2,2,1,1,1,1,1,1"]
    command("quantize", *names, *model, *shape, "--out", "tree.json", "--plot", "tree.png")


def forecast(file: str) -> None:
    """Twelve stages of a series: the command, and then its `matched` tree alone."""
    file = str(Path(file).resolve())
    command("forecast", file, "--stages", "12", "--plot", "tree.png")
    with release() as old, tempfile.TemporaryDirectory() as folder:
        saved = f"{folder}/forecast.npz"
        run(old, "-c", SAVE_FORECAST.format(file=file, saved=saved))
        code = WARM_MATCHED.format(saved=saved, branching=[4, 2, 1, 2, 1, 1, 2, 3, 1, 1, 1, 1])
        runs = alternating((old, code), (ROOT, code))
    before, now = (statistics.median(float(each.output) for each in own) for own in runs)
    row("its matched tree, warm, s", before, now, before / now)


if __name__ == "__main__":
    compileall.compile_dir(ROOT / "fbjax", quiet=1)  # as an installation does, for both versions
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        horizon()
        distances()
