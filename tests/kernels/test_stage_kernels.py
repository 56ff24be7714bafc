"""What the design promises: few compilations, the same result however it is run, and progress."""

import logging

import jax
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.kernels import kernel
from fbjax.quantizers.methods import METHODS
from tests.support import UNEVEN_B, compilations, hidden_regime, random_gaussian


def lognormal(scale=1.0):
    log = random_gaussian(0, 3, 2)
    return fb.LogNormal(log.mean, scale * log.cov / 8)


def test_another_branching_reuses_the_heavy_kernels():
    process = fb.geometric_brownian_motion(5, [0.1, 0.2])

    def build_and_score(branching):
        tree = fb.quantize(process, branching)
        return fb.nested_distance(process, tree, samples=2**12).value

    with compilations() as first:
        coarse = build_and_score([4, 3, 2, 1, 1])
    with compilations() as second:
        fine = build_and_score([3, 4, 2, 1, 2])
    heavy = {f"jit({name})" for name in ("_split", "_drawn_paths", "_fit_cells", "_choose")}
    assert heavy <= set(first) and not heavy & set(second) and 0 < fine < coarse


def test_a_gaussians_heavy_kernels_serve_every_horizon():
    def compiled_for(stages):
        process = random_gaussian(0, stages, 2)
        with compilations() as names:
            tree = fb.quantize(process, [2] * stages, fb.ForwardBackward(samples=512))
            fb.nested_distance(process, tree)
        return [name for name in names if "backward_step" in name or "transport_costs" in name]

    assert compiled_for(2) and not compiled_for(3)


FAMILIES = {
    "gaussian": lambda r, stages: fb.autoregression(stages, r, noise_cov=[1.0, 2.0]),
    "lognormal": lambda r, stages: fb.geometric_brownian_motion(stages, r),
    "state space": lambda r, stages: fb.StateSpace(hidden_regime, stages, (r, 0), noise_dim=2),
}


@pytest.mark.parametrize(
    ("family", "method"),
    [("gaussian", "forward-backward"), ("lognormal", "nested"), ("state space", "stagewise")],
)
@pytest.mark.slow(but="lognormal")
def test_a_traced_program_does_not_grow_with_the_horizon(family, method):
    def operations(stages):
        def job(r):
            process = FAMILIES[family](r, stages)
            tree = fb.quantize(process, [2, 1, 2, 1, 2] + [1] * (stages - 5), method)
            plan = fb.inventory.solve(fb.inventory.Problem(2, 0.5, allow_returns=True), tree)
            distances = (fb.nested_distance(other, tree).value for other in (process, tree))
            return plan.value + sum(distances)

        return jax.jit(job).lower(0.1).as_text().count("stablehlo.")

    assert operations(168) < 1.3 * operations(12)


@pytest.mark.filterwarnings("ignore:The matched tree misses")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow(but="^(nested|monte-carlo)$")
def test_jit_gives_the_tree_of_a_plain_call(method):
    def build(scale, key):
        return fb.quantize(lognormal(scale), UNEVEN_B, method, key=key)

    key = jax.random.key(4)
    plain, staged = build(1.0, key), jax.jit(build)(1.0, key)
    assert_allclose(staged.values, plain.values, rtol=1e-8)
    assert_allclose(staged.probs, plain.probs, atol=1e-8)


@pytest.mark.slow
def test_shapes_that_come_back_give_the_same_tree_and_distance_under_jit():
    def distance(volatility):
        process = fb.geometric_brownian_motion(5, volatility)
        tree = fb.quantize(process, [2, 1, 3, 1, 2], "stagewise")
        return fb.nested_distance(process, tree, samples=2**10).value

    assert_allclose(jax.jit(distance)(0.2), distance(0.2), rtol=1e-8)


def test_an_interruption_stops_at_the_next_tile(caplog):
    class Interrupt(logging.Handler):
        def emit(self, record):
            if record.args[1] == 3:
                raise KeyboardInterrupt

    logger, handler = logging.getLogger("fbjax.progress"), Interrupt()
    logger.addHandler(handler)
    try:
        with caplog.at_level(logging.DEBUG, logger.name), pytest.raises(KeyboardInterrupt):
            fb.quantize(fb.geometric_brownian_motion(3, 0.2), [4, 4, 4], "stagewise")
    finally:
        logger.removeHandler(handler)
    assert caplog.messages == [f"Forward pass: {done} of 21" for done in range(3)]


def test_a_cpu_compiles_nothing_to_lay_out_tables():
    process = fb.geometric_brownian_motion(7, [0.1, 0.2, 0.3])
    with compilations() as names:
        fb.nested_distance(process, fb.quantize(process, [3, 2, 1, 1, 1, 1, 1]), samples=2**15)
    assert "jit(_split)" in names
    assert not {"jit(_blank_tables)", "jit(concatenate)"} & set(names)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: jax.grad(jax.jit(f))])
def test_a_kernel_may_close_over_a_tracer(transform):
    def product(x):
        return kernel()(lambda y: x * y)(3.0)

    assert transform(product)(1.0) == 3


def test_only_a_plain_call_overwrites_its_table():
    doubled, table = kernel(donate=(0,))(lambda x: 2 * x), jax.numpy.ones((2, 3))
    assert (jax.vmap(doubled)(table) == 2).all() and not table.is_deleted()
    assert (doubled(table) == 2).all() and table.is_deleted()
