import re
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb
from fbjax.kernels.callbacks import on_host
from fbjax.processes.misses import Misses
from fbjax.transport import highs
from tests.support import UNEVEN_A, UNEVEN_B, random_tree


def test_callbacks_to_highs_never_overlap(monkeypatch):
    alone, solve = threading.Lock(), highs.optimal_plans

    def checked(*problem):
        assert alone.acquire(blocking=False)
        try:
            return solve(*problem)
        finally:
            alone.release()

    monkeypatch.setattr(highs, "optimal_plans", checked)
    a, b = (random_tree(seed, fb.Topology([20, 20]), 2) for seed in (0, 1))
    assert_allclose(fb.nested_distance(a, b, solver="scipy").value, fb.nested_distance(a, b).value)


def test_a_callback_waits_for_its_inputs_and_runs_on_the_callers_thread():
    threads, matrix = [], jax.numpy.ones((1500, 1500))

    def spy(x):
        threads.append(threading.current_thread())
        return [x]

    for _ in range(3):
        pending = (matrix @ matrix)[0]
        on_host(spy, [jax.ShapeDtypeStruct(pending.shape, pending.dtype)], [pending], "")
    assert threads == [threading.current_thread()] * 3


def test_highs_works_under_jit_where_only_this_thread_has_float64():
    a, b = random_tree(0, UNEVEN_A, 2), random_tree(1, UNEVEN_B, 2)
    exact = fb.nested_distance(a, b).value
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = jax.jit(lambda a, b: fb.nested_distance(a, b, solver="scipy").value)(a, b)
            assert_allclose(found, exact, rtol=1e-10)
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("rows", [20, 30_000])
@pytest.mark.parametrize("word", ["-nan", "-NaN", "+nan", "-nan(ind)"])
def test_a_signed_nan_is_missing_in_a_file_of_any_size(rows, word, tmp_path):
    lines = ["a,b", *["1.5,2.5"] * rows]
    lines[rows // 2] = f"1.5,{word}"
    (tmp_path / "paths.csv").write_text("\n".join(lines))
    assert len(fb.read_paths(tmp_path / "paths.csv")) == rows - 1


def variance_kept(source, result):
    return fb.fidelity(source, result).to_frame()["variance_kept"].min()


@pytest.mark.filterwarnings("ignore:The matched", "ignore:.*its units decide")
@pytest.mark.parametrize(
    "build",
    [
        lambda paths, **options: fb.quantize(paths, [4, 1], **options),
        lambda paths, **options: fb.lattice(paths, 4, **{"method": "cells"} | options),
        lambda paths, **options: fb.reduce_paths(paths, 4, **options),
    ],
    ids=["tree", "lattice", "reduction"],
)
def test_following_the_fidelity_reports_advice_helps(build):
    paths = fb.Paths(np.random.default_rng(0).normal(size=(400, 2, 2)) * [1, 100])
    first = build(paths)
    advice = re.findall(r'(\w+)="(\w+)"', repr(fb.fidelity(paths, first)))
    assert advice
    better = build(paths, **dict(advice))
    assert variance_kept(paths, better) > variance_kept(paths, first)


def test_state_is_advised_only_where_there_is_one():
    with pytest.warns(UserWarning, match="not Markov") as seen:
        fb.lattice(fb.autoregression(6, [[[0.2]], [[0.7]]]), 9)
    assert "state=True" not in str(seen[0].message)


def test_a_large_miss_is_a_factor():
    assert "a factor of 283.5" in Misses(*[np.array([283.48])] * 3).of_variances()[0]


def test_an_integer_is_a_key():
    process = fb.random_walk(2)
    assert_array_equal(process.sample(3, 4), process.sample(jax.random.key(3), 4))
    trees = [fb.quantize(process, [2, 2], "monte-carlo", key=key) for key in (3, jax.random.key(3))]
    assert_array_equal(trees[0].values, trees[1].values)


@pytest.mark.parametrize("dim", [1, 2])
def test_locate_and_conditional_take_the_same_histories(dim):
    process, tree = fb.random_walk(3, noise_cov=np.eye(dim)), random_tree(0, UNEVEN_A, dim)
    history = np.arange(2.0 * dim).reshape(2, dim)
    for given in (history[None], history[:, 0] if dim == 1 else history):
        assert_array_equal(tree.locate(given), tree.locate(history[None]))
        assert_allclose(process.conditional(given).mean, history[-1:])
