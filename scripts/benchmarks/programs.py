"""`fb.Program` on problems with known answers.

    scripts/benchmark programs PART [FOLDER]

The part `aircond` needs no data. For `tree` and `lattice`, FOLDER holds the data of
examples/hydro_thermal.py.
"""

import cProfile
import pstats
import subprocess
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

import jax
from decisions import inflow_process
from first_answer import RELEASE, ROOT
from timing import header, once, row, timed

import fbjax as fb
from examples import air_conditioners, hydro_thermal


def tree(folder: str) -> None:
    """Beside the program that the last release assembled by hand."""
    by_hand: dict = {"__name__": "by_hand"}
    show = ["git", "-C", ROOT, "show", f"{RELEASE}:examples/hydro_thermal.py"]
    exec(subprocess.check_output(show), by_hand)
    system = hydro_thermal.read_system(Path(folder))
    built = fb.quantize(inflow_process(folder), hydro_thermal.BRANCHING, "matched")
    theirs = timed(lambda: by_hand["least_expected_cost"](system, built), 1)
    ours = timed(lambda: hydro_thermal.program_of(system).solve(built).value, 1)
    header("192 scenarios", "cost", "s")
    row("by hand", f"{theirs.result:,.0f}", theirs.warm)
    row("Program", f"{ours.result:,.0f}", ours.warm)


def lattice(folder: str) -> None:
    program, process = (
        hydro_thermal.program_of(hydro_thermal.read_system(Path(folder))),
        inflow_process(folder),
    )
    header("20 nodes", "lower bound, million", "simulated", "passes", "s", "of those in HiGHS")
    policies = {}
    for method in ("cells", "matched"):
        chain, profile = fb.lattice(process, 20, method), cProfile.Profile()
        found, seconds = once(lambda: profile.runcall(program.solve, chain))  # noqa: B023
        solving = pstats.Stats(profile).get_stats_profile().func_profiles["solves"].cumtime
        simulated = f"{found.upper / 1e6:.2f} ± {found.stderr / 1e6:.2f}"
        share = f"{solving / seconds:.0%}"
        row(method, f"{found.lower / 1e6:.2f}", simulated, len(found.bounds), seconds, share)
        policies[method] = found
    table = program.compare(policies, process.sample(1, 1000)).drop(columns="size")
    print("\nOn 1,000 paths of the process, in millions:", (table / 1e6).round(2), sep="\n")


def aircond() -> None:
    header("nodes", "lower bound", "error", "passes", "s")
    for nodes in (5, 15, 45):
        chain = fb.lattice(air_conditioners.demand(), nodes, root=200)
        found, seconds = once(lambda: air_conditioners.PROGRAM.solve(chain))  # noqa: B023
        error = f"{found.value / 1255.23 - 1:.3%}"
        row(nodes, f"{found.value:.2f}", error, len(found.bounds), seconds)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The (matched|lattice|source)")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    globals()[sys.argv[1]](*sys.argv[2:])
