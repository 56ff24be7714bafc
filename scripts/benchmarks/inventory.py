"""The inventory problem: each quantizer's accuracy, and the solvers at 10⁵ scenarios."""

import sys
import tempfile

from timing import header, in_fresh_process, once, row, timed

import fbjax as fb
from fbjax.inventory.on_tree import assemble, solve_program
from fbjax.quantizers.methods import METHODS


def accuracy() -> None:
    """Table 2's 50 problems with b = 5: means with their 95% intervals."""
    grid = {
        "covariance": "table2",
        "method": list(METHODS),
        "branching": 5,
        "stages": [2, 3],
        "seed": range(25),
    }
    with tempfile.TemporaryDirectory() as folder:
        results = fb.sweep({"grid": grid, "metrics": ["inventory"], "batch": 4}, folder)
    header("method", "tree's value − closed form", "regret")
    for method, part in results.eval("error = tree_value - closed_form").groupby(
        "method", sort=False
    ):
        row(
            method,
            *(f"{part[c].mean():.3f} ± {2.01 * part[c].sem():.3f}" for c in ("error", "regret")),
        )


def measure() -> None:
    problem = fb.inventory.Problem(1.5, 0.9)
    tree = fb.quantize(fb.random_walk(5, start=100, noise_cov=25), [10] * 5, "stagewise")
    program, assembly = once(lambda: assemble(problem, tree))
    plan, solving = once(lambda: solve_program(problem, program))
    fast = timed(lambda: fb.inventory.solve(problem, tree, solver="quantile"), 10)
    whole, difference = assembly + solving, abs(float(fast.result.value) / plan.value - 1)
    row(whole, assembly / whole, fast.cold, fast.warm, whole / fast.warm, difference)


def large() -> None:
    header(
        "HiGHS s", "assembly's share", "JAX cold s", "JAX warm s", "ratio", "relative difference"
    )
    output, _, peak = in_fresh_process(
        f"import sys; sys.path.insert(0, {sys.path[0]!r})\nimport inventory; inventory.measure()"
    )
    print(f"{output}\n\nPeak memory: {peak:.2f} GB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["accuracy", "large"]:
        globals()[part]()
