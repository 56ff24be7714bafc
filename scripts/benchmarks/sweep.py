"""A sweep beside a Python loop over the same jitted function, and its memory."""

import functools
import tempfile

import jax
from timing import header, in_fresh_process, row, timed

import fbjax as fb
from fbjax.sweeps.programs import Instance, Recipe, build_case, instance, score_case
from fbjax.sweeps.spec import Case, read_spec


def spec(cases: int, method: str) -> dict:
    return {
        "draws": cases,
        "batch": 50,
        "metrics": ["nested_distance"],
        "grid": {"stages": 4, "branching": 3, "method": method},
        "random": {"correlation": {"uniform": [0, 0.9]}},
    }


def swept(fields: dict) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fb.sweep(fields, folder)


@functools.partial(jax.jit, static_argnums=0)
def one_case(recipe: Recipe, drawn: Instance) -> dict:
    return score_case("nested_distance", "gaussian", 2, drawn, build_case(recipe, drawn))


def looped(fields: dict) -> list:
    parsed = read_spec(fields)
    cases = (Case(**parsed.parameters(index)) for index in range(len(parsed)))
    return [jax.device_get(one_case(Recipe.of(case), instance(case, "float32"))) for case in cases]


if __name__ == "__main__":
    header("1,000 cases", "loop, warm s", "sweep, cold s", "sweep, warm s", "ratio")
    for method in ("stagewise", "forward-backward"):
        loop, sweep = (
            timed(functools.partial(run, spec(1000, method)), 1) for run in (looped, swept)
        )
        row(method, loop.warm, sweep.cold, sweep.warm, loop.warm / sweep.warm)
    header("cases", "s in a fresh process", "peak GB")
    for cases in (1000, 10_000):
        code = (
            "import fbjax, tempfile\nwith tempfile.TemporaryDirectory() as d: "
            f"fbjax.sweep({spec(cases, 'stagewise')}, d)"
        )
        row(f"{cases:,}", *in_fresh_process(code)[1:])
