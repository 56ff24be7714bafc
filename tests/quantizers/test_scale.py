import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import KEY, UNEVEN_A, UNEVEN_B, on_host, random_gaussian, random_tree

SIZES = np.array([[2000.0, 30.0], [1000.0, 10.0], [4000.0, 20.0]])


def times(tree, sizes):
    tree = on_host(tree)
    return dataclasses.replace(tree, values=tree.values * sizes[:, None], root=tree.root * sizes[0])


def in_both_units(kind):
    plain = random_gaussian(0, 3, 2)
    if kind == "gaussian":
        return plain, fb.Gaussian(plain.mean * SIZES, plain.cov * np.outer(SIZES, SIZES))
    if kind == "lognormal":
        return (fb.LogNormal(plain.mean + shift, plain.cov / 9) for shift in (0, np.log(SIZES)))
    if kind == "paths":
        return (fb.Paths(plain.sample(KEY, 500) * sizes) for sizes in (1, SIZES))

    def step(state, t, noise, sizes):
        return state + noise, (state + noise) * sizes[t]

    return (fb.StateSpace(step, 3, np.zeros(2), 2, args=(s,)) for s in (SIZES**0, SIZES))


@pytest.mark.parametrize(
    ("kind", "method"),
    [("gaussian", "nested"), ("lognormal", "matched"), ("paths", "stagewise"), ("step", "matched")],
)
@pytest.mark.filterwarnings("ignore:The matched tree misses")
@pytest.mark.slow(but="gaussian|paths")
def test_a_scale_undoes_a_change_of_units(kind, method):
    plain, large = in_both_units(kind)
    expected = fb.quantize(plain, [3, 2, 1], method)
    tree = fb.quantize(large, [3, 2, 1], method, scale=SIZES)
    assert_allclose(tree.values, times(expected, SIZES).values, rtol=1e-5)
    if kind in ("gaussian", "paths"):
        score = fb.nested_distance if kind == "gaussian" else fb.tracking_error
        assert_allclose(score(large, tree, scale=SIZES).value, score(plain, expected).value, 1e-6)


def test_std_gives_a_small_variable_its_share():
    process = fb.Gaussian(np.tile([30000.0, 20.0], (2, 1)), np.diag([2000.0**2, 30.0**2] * 2))
    unscaled, scaled = (fb.quantize(process, [9, 9], scale=scale) for scale in (None, "std"))
    kept = [fb.fidelity(process, t).to_frame().variance_kept.iloc[1] for t in (unscaled, scaled)]
    assert kept[0] < 0.05 and kept[1] > 0.75 and (scaled.values[0, :9, 1] < 0).any()
    std, given = (fb.nested_distance(process, scaled, scale=s) for s in ("std", [2000, 30]))
    assert_allclose(std.value, given.value)
    assert "at scale std" in str(std) and "at scale 2000,30" in str(given)


def test_two_trees_and_locating():
    a, b = random_tree(0, UNEVEN_A, 2), random_tree(1, UNEVEN_B, 2)
    distance = fb.nested_distance(times(a, SIZES), times(b, SIZES), scale=SIZES)
    assert_allclose(distance.value, fb.nested_distance(a, b).value)
    there, back = (fb.nested_distance(*pair, scale="std").value for pair in ((a, b), (b, a)))
    assert_allclose(there, back)
    paths = np.random.default_rng(0).normal(size=(50, 3, 2))
    assert (times(a, SIZES).locate(paths * SIZES, scale=SIZES) == a.locate(paths)).all()


def test_std_has_a_gradient():
    def distance(size):
        process = fb.random_walk(2, noise_cov=size**2)
        return fb.nested_distance(
            process, fb.quantize(process, [3, 2], scale="std"), scale="std"
        ).value

    assert abs(jax.jit(jax.grad(distance))(5.0)) < 1e-10  # the units cancel


@pytest.mark.parametrize(
    ("scale", "message"), [("sd", "Unknown scale"), ([1, 0], "positive"), ([1, 2, 3], "shaped")]
)
def test_a_wrong_scale(scale, message):
    with pytest.raises(ValueError, match=message):
        fb.quantize(random_gaussian(0, 2, 2), [2, 2], scale=scale)
