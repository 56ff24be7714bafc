"""Every method's nested distance and time on seven processes, and the cost of a gradient."""

import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from timing import header, in_fresh_process, row, timed

import fbjax as fb
from fbjax.quantizers.methods import METHODS


def random_gaussian(stages: int, dim: int) -> fb.Gaussian:
    """An autoregression whose coordinates differ in persistence and are correlated."""
    factor = np.random.default_rng(0).normal(size=(dim, 2 * dim))
    return fb.autoregression(
        stages, np.diag(np.linspace(1, 0, dim)), noise_cov=factor @ factor.T / dim
    )


def stochastic_volatility(history: jax.Array, noise: jax.Array) -> jax.Array:
    """A log price, and the log volatility of its next step."""
    price, volatility = history[-1] if len(history) else jnp.zeros(2)
    return jnp.array([price + jnp.exp(volatility) * noise[0], 0.9 * volatility + 0.5 * noise[1]])


def cases(inflow_files: list[str]) -> Iterator[tuple[str, fb.Process, list[int]]]:
    if inflow_files:
        yield (
            "inflows",
            fb.LogNormal.fit(fb.read_paths(*inflow_files), shrinkage=0.1113),
            [4, 3, 2, 2, 2, 2] + [1] * 6,
        )
        return
    for dim in (1, 3, 9):
        yield f"Gaussian, D = {dim}", random_gaussian(3, dim), [4] * 3
    yield "lognormal", fb.geometric_brownian_motion(3, 0.3), [4] * 3
    regimes = [
        fb.random_walk(3, drift=0.5, noise_cov=0.5),
        fb.random_walk(3, drift=-1, noise_cov=2),
    ]
    yield "mixture", fb.GaussianMixture([0.7, 0.3], regimes), [4] * 3
    yield "stochastic volatility", fb.Simulator(stochastic_volatility, 3, 2), [4] * 3


def distances(*inflow_files: str) -> None:
    """All of a process's trees get the same measure, on the same samples."""
    header("process", "method", "nested distance", "kind", "cold s", "warm s")
    for name, process, branching in cases(list(inflow_files)):
        for method in METHODS:
            built = timed(lambda p=process, b=branching, m=method: fb.quantize(p, b, m), repeats=1)
            score = fb.nested_distance(process, built.result)
            value = f"{float(score):.5g} ± {float(score.stderr):.1g}"
            row(name, method, value, score.kind, built.cold, built.warm)


def beside_nested(*inflow_files: str) -> None:
    """Each build in a process of its own, so that neither method lends the other a kernel."""
    header("process", "nested: cold s", "warm s", "matched: cold s", "warm s")
    for number, (name, _, _) in enumerate(cases(list(inflow_files))):
        seconds = []
        for method in ("nested", "matched"):
            code = (
                f"import sys, warnings; sys.path.insert(0, {sys.path[0]!r})\n"
                "import fbjax as fb, methods, timing; warnings.simplefilter('ignore')\n"
                f"_, process, branching = list(methods.cases({list(inflow_files)}))[{number}]\n"
                f"print(*timing.timed(lambda: fb.quantize(process, branching, {method!r}))[1:])"
            )
            seconds += map(float, in_fresh_process(code)[0].split())
        row(name, *seconds)


def gradients(*only: str) -> None:
    header("process", "method", "forward s", "gradient s", "ratio", "gradient's cold s")
    for name, method, family in [
        ("Gaussian, D = 1", "forward-backward", lambda r: fb.autoregression(3, r)),
        (
            "Gaussian, D = 3",
            "forward-backward",
            lambda r: fb.autoregression(3, r, noise_cov=[1, 2, 3]),
        ),
        ("Gaussian, D = 3", "nested", lambda r: fb.autoregression(3, r, noise_cov=[1, 2, 3])),
        ("lognormal", "stagewise", lambda r: fb.geometric_brownian_motion(3, r / 2)),
        ("lognormal", "nested", lambda r: fb.geometric_brownian_motion(3, r / 2)),
    ]:
        if only and method not in only:
            continue

        def moment(r: float, family: type = family, method: str = method) -> jax.Array:
            values, probs = fb.quantize(family(r), [4] * 3, method).scenarios()
            return probs @ (values**2).sum((1, 2))

        forward, backward = (
            timed(lambda f=f: f(0.6), 5) for f in map(jax.jit, (moment, jax.grad(moment)))
        )
        row(name, method, forward.warm, backward.warm, backward.warm / forward.warm, backward.cold)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        distances()
        gradients()
