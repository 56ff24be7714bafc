"""This checkout beside the last release, in one run. Each job has a new process and no cache.

Arguments pick the jobs whose names hold one of them, as in `scripts/benchmark release small`.
"""

import compileall
import json
import sys
from pathlib import Path

from first_answer import ROOT, release, run
from timing import header, row

PROGRAM = """
import json, sys, time, warnings, jax, jax.numpy as jnp, numpy as np, fbjax as fb
warnings.simplefilter("ignore")
def gbm(stages, dim):
    correlation = (1 + np.eye(dim)) / 2
    return fb.geometric_brownian_motion(stages, 0.2 * np.ones(dim), correlation=correlation)
def walk(stages, dim=1):
    return fb.random_walk(stages, noise_cov=np.ones(dim))
def mixture(stages):
    parts = [fb.random_walk(stages, drift=-0.5), fb.random_walk(stages, drift=1, noise_cov=4.0)]
    return fb.GaussianMixture([0.7, 0.3], parts)
def step(state, t, noise):
    price = state[0] + jnp.exp(state[1]) * noise[0]
    return jnp.array([price, 0.9 * state[1] + 0.2 * noise[1]]), price
def volatile(stages):
    return fb.StateSpace(step, stages, jnp.zeros(2), noise_dim=2)
def pulled(history, noise):
    return (0.8 * history[-1] if len(history) else 0.0) + noise
def drawn(process, branching, key=0):
    return fb.quantize(process, branching, "monte-carlo", key=jax.random.key(key))
source = {source}
def job():
    start = time.perf_counter()
    return jax.block_until_ready({call}), time.perf_counter() - start
result, first = job()
start = time.perf_counter()
warm = min(job()[1] for _ in range({repeats}))
{after}
print(json.dumps([time.perf_counter() - start, first, warm]))
"""
# One measure scores both trees, on the same samples.
SCORES = """
trees = (fb.load_tree({file!r} + version) for version in ("before", "now"))
before, now = (float(fb.nested_distance(source, tree, samples=2**14)) for tree in trees)
print(f"{{now / before:.4f}}")
"""


def tree(source: str, branching: object, method: str) -> dict[str, object]:
    call = f"fb.quantize(source, {branching}, {method!r})"
    return other(source, call)


def other(source: str, call: str) -> dict[str, object]:
    return {"source": source, "call": call}


def between(source: str) -> dict[str, object]:
    return other(source, "fb.nested_distance(*source)")


SMALL = {
    "walk, nested": tree("walk(3)", [3, 3, 3], "nested"),
    "walk, forward-backward": tree("walk(3)", [3, 3, 3], "forward-backward"),
    "walk, matched": tree("walk(3)", [3, 3, 3], "matched"),
    "lognormal, nested": tree("gbm(3, 1)", [3, 3, 3], "nested"),
    "lognormal, matched": tree("gbm(3, 1)", [3, 3, 3], "matched"),
    "Simulator, nested": tree("fb.Simulator(pulled, 2)", [3, 3], "nested"),
    "lognormal, planned afresh at 23 stages": other(
        "gbm(24, 1)",
        "[fb.quantize(source.conditional([1.0] * t), [4, 2, *[1] * 21][:24 - t]) "
        "for t in range(1, 24)]",
    ),
}
WARM = {
    "Gaussian, D = 2, nested, 10⁶": tree("walk(6, 2)", [10] * 6, "nested"),
    "Gaussian, forward-backward, 10⁴": tree("walk(4)", [10] * 4, "forward-backward"),
    "lognormal, forward-backward, 10³": tree("gbm(3, 1)", [10] * 3, "forward-backward"),
    "lognormal, D = 2, matched, 10⁴": tree("gbm(4, 2)", [10] * 4, "matched"),
    "10⁵ paths, nested": tree(
        "fb.Paths(gbm(4, 2).sample(jax.random.key(0), 10**5))", [5, 4, 3, 2], "nested"
    ),
    "distance of trees, 10⁴": between("[drawn(walk(4), [10] * 4, k) for k in (0, 1)]"),
    "the same, D = 2, 10³": between("[drawn(walk(3, 2), [10] * 3, k) for k in (0, 1)]"),
    "from a Gaussian, D = 2, 10⁴": between("walk(4, 2), fb.quantize(walk(4, 2), [10] * 4)"),
    "from a lognormal, 10³": between("gbm(3, 2), drawn(gbm(3, 2), [10] * 3)"),
    "distance of lattices, 50 stages": between(
        "[fb.lattice(x, 30) for x in (walk(50), fb.autoregression(50, 0.9))]"
    ),
    "lattice, 365 stages": other("walk(365)", "fb.lattice(source, 100)"),
    "lattice of 10⁵ paths": other(
        "fb.Paths(walk(52).sample(jax.random.key(0), 10**5))", "fb.lattice(source, 50)"
    ),
    "lattice of a StateSpace": other("volatile(24)", "fb.lattice(source, 20)"),
}
SOURCES = {f"lognormal, D = {dim}": f"gbm(4, {dim})" for dim in (1, 2, 4)}
SOURCES |= {"mixture": "mixture(4)", "StateSpace": "volatile(4)"}
LARGE = {
    f"{name}, {method}, 10⁴": tree(source, [10] * 4, method)
    for name, source in SOURCES.items()
    for method in ("nested", "stagewise")
}


def compared(job: dict[str, object], old: Path, large: bool) -> list[object]:
    file, times = str(old / "tree-"), []
    for version, source in (("before", old), ("now", ROOT)):
        after = f"fb.save_tree(result, {file + version!r})" * large
        done = run(source, "-c", PROGRAM.format(**job, repeats=1 if large else 3, after=after))
        later, first, warm = json.loads(done.output)
        times.append((done.seconds - later, first, warm))
    code = PROGRAM.split("def job")[0].format(**job) + SCORES.format(file=file)
    score = run(ROOT, "-c", code).output.strip() if large else ""
    return [*(x for a, b in zip(*times, strict=True) for x in (a, b, b / a)), score]


def main(*wanted: str) -> None:
    compileall.compile_dir(ROOT / "fbjax", quiet=1)
    times = ("whole process", "first call", "warm")
    columns = [title for x in times for title in (f"{x} s, before", "now", "ratio")]
    header("job", *columns, "distance ratio")
    with release() as old:
        for group, jobs in {"small": SMALL, "warm": WARM, "large": LARGE}.items():
            for name, job in jobs.items():
                if wanted and not any(word in f"{group} {name}" for word in wanted):
                    continue
                row(name, *compared(job, old, group == "large"))


if __name__ == "__main__":
    main(*sys.argv[1:])
