import random
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb


def test_a_jitted_helper_with_a_new_table_gives_a_new_tree():
    helpers = []

    def step(state, t, noise):
        return state, helpers[-1](t) + 0 * noise[0]

    for table in (np.array([1.0, 2.0]), np.array([100.0, 200.0])):
        helpers.append(jax.jit(lambda t, table=table: jnp.asarray(table)[t]))
        tree = fb.quantize(fb.StateSpace(step, 2, 0.0), [1, 1], "monte-carlo")
        assert_allclose(tree.values[:, 0, 0], table)


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        random.random,
        GENERATOR.normal,
        lambda: np.random.default_rng().normal(),
        lambda: float(np.random.random() < 1e-9),
    ],
)
def test_draws_outside_jax_are_never_frozen(draw, tmp_path):
    with pytest.raises(ValueError, match="random numbers of its own"):
        fb.StateSpace(lambda state, t, noise: (state, noise[0] + draw()), 2, 0.0).sample(0, 2)
    drawn = {}

    def function(key, x):
        value = draw()
        if isinstance(x, float):
            drawn[x] = value
        return {"y": value}

    table = fb.sweep({"grid": {"x": [1.0, 2.0]}}, tmp_path, function=function)
    assert dict(zip(table.x, table.y, strict=True)) == drawn


def test_another_thread_may_draw_meanwhile():
    done = threading.Event()

    def draw():
        while not done.wait(1e-4):
            np.random.normal()

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        process = fb.StateSpace(lambda level, t, noise: (level + noise[0],) * 2, 2, 0.0)
        assert all(process.sample(key, 2).shape == (2, 2, 1) for key in range(3))
    finally:
        done.set()
        thread.join()
