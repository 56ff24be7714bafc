"""`fb.Program` on problems with known answers.

    scripts/benchmark programs PART [FOLDER]

The parts `aircond` and `store` need no data. For the others, FOLDER holds the data of
examples/hydro_thermal.py.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

import jax
import numpy as np
from decisions import inflow_process
from first_answer import ROOT, release, run
from timing import header, once, row, timed

import fbjax as fb
from examples import air_conditioners, hydro_thermal

LAST = "e4d1286"  # release 0.3.0


def hydro(folder: str, risk: fb.AVaR | None = None) -> fb.Program:
    return hydro_thermal.program_of(hydro_thermal.read_system(Path(folder)), risk)


def in_millions(solution: fb.Solution) -> tuple[str, str]:
    return f"{solution.lower / 1e6:.2f}", f"{solution.gap / 1e6:.2f} ± {solution.stderr / 1e6:.2f}"


def lattice(folder: str) -> None:
    program, process, policies = hydro(folder), inflow_process(folder), {}
    header("20 nodes", "lower bound, million", "gap", "converged", "passes", "s")
    for method in ("cells", "matched"):
        chain = fb.lattice(process, 20, method)
        found, seconds = once(partial(program.solve, chain))
        row(method, *in_millions(found), found.converged, len(found.bounds), seconds)
        policies[method] = found
    paths = process.sample(1, 1000)
    table = program.compare(policies, paths).drop(columns="size")
    print("\nOn 1,000 paths of the process, in millions:", (table / 1e6).round(2), sep="\n")
    with tempfile.TemporaryDirectory() as scratch:
        found.policy.save(file := Path(scratch) / "policy.npz")
        policy, loading = once(partial(hydro(folder).load_policy, file))
    decision = timed(partial(policy.decide, 3, paths[0, 2], program.start))
    header("loading, s", "first decision", "later ones", "training / first decision")
    row(loading, decision.cold, decision.warm, seconds / decision.cold)


def resumed(folder: str) -> None:
    program, chain = hydro(folder), fb.lattice(inflow_process(folder), 20)
    half = program.solve(chain, iterations=40)
    header("passes", "lower bound, million", "gap")
    row("40 and 40", *in_millions(program.solve(chain, iterations=40, resume=half.policy)))
    row("80", *in_millions(program.solve(chain, iterations=80)))


def risk(folder: str, picture: str = "") -> None:
    process = inflow_process(folder)
    chain, paths = fb.lattice(process, 20), process.sample(1, 1000)
    measures = {"mean": None, "nested": fb.AVaR(0.1, 0.5), "total": fb.AVaR(0.1, 0.5, nested=False)}
    policies = {name: hydro(folder, x).solve(chain, iterations=150) for name, x in measures.items()}
    header("objective", "lower bound, million", "gap")
    for name, found in policies.items():
        row(name, *in_millions(found))
    print((hydro(folder).compare(policies, paths, tail=0.1) / 1e6).round(2).to_string())
    if picture:
        runs = hydro(folder).evaluate(policies["nested"], paths)
        fb.plot_runs(runs, ["storage[0]", "slope[0]"]).savefig(picture)


# It runs on either release, and prints the seconds and the bound after each pass.
TRAINING = """
import json, logging, runpy, time, warnings, pathlib, cvxpy as cp, jax, fbjax as fb
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
def store(t, price, level):
    bought, sold = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    after = level + 0.9 * bought - sold
    return price[0] * (bought - sold), [after >= 0, after <= 4], after
def hydro(folder):
    example = runpy.run_path({example!r})
    return example["program_of"](example["read_system"](pathlib.Path(folder)))
program, lattice, times = {program}, fb.load_lattice({lattice!r}), {{}}
logger = logging.getLogger("fbjax.progress")
logger.setLevel(logging.DEBUG)
logger.addFilter(lambda x: "cuts" in x.args[0] and not times.setdefault(x.args[1], time.time()))
start = time.time()
found = program.solve(lattice, {options})
end = time.time()
rows = [[times.get(i + 1, end) - start, float(x)] for i, x in enumerate(found.bounds)]
print(json.dumps([*rows, [end - start, float(found.upper)]]))
"""


def trained(source: Path, program: str, chain: fb.Lattice, options: str) -> np.ndarray:
    """Rows of seconds and the bound. The last has the whole time, and the policy's cost."""
    with tempfile.TemporaryDirectory() as scratch:
        fb.save_lattice(chain, file := f"{scratch}/lattice.json")
        example = Path(scratch) / "example.py"
        example.write_bytes(
            subprocess.check_output(
                ["git", "-C", ROOT, "show", f"{LAST}:examples/hydro_thermal.py"]
            )
        )
        code = TRAINING.format(example=str(example), program=program, lattice=file, options=options)
        return np.array(json.loads(run(source, "-c", code).output))


def first_reaching(history: np.ndarray, bound: float) -> float:
    return float(history[:-1][history[:-1, 1] >= bound, 0].min(initial=np.inf))


def speed(folder: str) -> None:
    """The time to the bound that release 0.3.0 has after 500 passes, without any simulation."""
    process, program = inflow_process(folder), f"hydro({str(Path(folder).resolve())!r})"
    draws = np.asarray(process.sample(0, 20)).swapaxes(0, 1)
    even = [np.full((20 if t else 1, 20), 0.05) for t in range(12)]
    chains = {
        "matched": fb.lattice(process, 20),
        "independent": fb.Lattice.from_arrays(draws, even),
    }
    header("20 nodes", "bound, million", "0.3.0, s", "now, s", "ratio")
    with release(LAST) as old:
        for name, chain in chains.items():
            before, bound = trained(old, program, chain, "tolerance=0, samples=2")[-2]
            now = first_reaching(
                trained(ROOT, program, chain, "tolerance=0, iterations=150"), bound
            )
            row(name, f"{bound / 1e6:.2f}", before, now, before / now)


def store() -> None:
    """Release 0.3.0 has no gap, so it need only bring its bound within 1% of the optimum."""
    prices = fb.autoregression(120, 0.5, intercept=20, noise_cov=100, start=40)
    chain, program = fb.lattice(prices, 7, root=40), "fb.Program(store, 1)"
    now, cost = trained(ROOT, program, chain, "")[-1]
    with release(LAST) as old:
        history = trained(old, program, chain, "tolerance=0, samples=2, iterations=300")
    before = first_reaching(history, cost - 0.01 * abs(cost))
    header("120 stages", "0.3.0, s", "now, with the gap's estimate", "ratio")
    row("7 nodes", before, now, before / now)


def aircond() -> None:
    header("nodes", "lower bound", "error", "passes", "s")
    for nodes in (5, 15, 45):
        chain = fb.lattice(air_conditioners.demand(), nodes, root=200)
        found, seconds = once(lambda: air_conditioners.PROGRAM.solve(chain))  # noqa: B023
        error = f"{found.value / 1255.23 - 1:.3%}"
        row(nodes, f"{found.value:.2f}", error, len(found.bounds), seconds)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The (matched|lattice|source)|Least")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    globals()[sys.argv[1]](*sys.argv[2:])
