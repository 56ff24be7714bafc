import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import pull_back


def climbing(level, t, noise):
    return (level + noise[0],) * 2


@pytest.mark.parametrize(
    "process",
    [
        fb.random_walk(3),
        fb.geometric_brownian_motion(3, 0.2),
        fb.GaussianMixture([0.5, 0.5], [fb.random_walk(3), fb.random_walk(3, drift=1)]),
        fb.GaussianCopula([[0.0, 1, 3]] * 3, np.eye(3)),
        fb.StateSpace(climbing, 3, 0.0),
        fb.Simulator(pull_back, 3, args=(0.8,)),
    ],
    ids=lambda process: type(process).__name__,
)
@pytest.mark.slow(but="Gaussian$|Copula|StateSpace")
def test_the_root_is_the_last_given_value(process):
    future = process.conditional([1.25, 1.5])
    assert fb.quantize(future, [2], "monte-carlo").root.tolist() == [1.5]
    assert fb.quantize(future, [2], "monte-carlo", root=7).root.tolist() == [7]


def test_the_root_follows_the_history_in_lattices_and_under_jit():
    process = fb.random_walk(3, noise_cov=[1.0, 2.0])
    assert fb.lattice(process.conditional([[1.0, 2.0]]), 4, "cells").root.tolist() == [1, 2]
    root = jax.jit(lambda x: fb.quantize(fb.random_walk(2).conditional(x), [2]).root)
    assert_allclose(root(np.array([4.0])), [4])


@pytest.mark.parametrize(
    ("build", "hand_over"),
    [
        (lambda **root: fb.quantize(fb.random_walk(2, start=200), [2, 2], **root), use)
        for use in (
            lambda x, _: fb.node_table(x),
            fb.save_scenred,
            lambda x, _: fb.MpiSppyAdapter(x),
        )
    ]
    + [
        (lambda **root: fb.lattice(fb.geometric_brownian_motion(2, 0.1, start=200), 5, **root), use)
        for use in (lambda x, _: fb.node_table(x), fb.save_msp_lattice)
    ],
)
def test_a_default_root_that_is_not_the_start_warns_when_handed_over(build, hand_over, tmp_path):
    model = build()
    assert not model.root.any()
    with pytest.warns(UserWarning, match="starts from 200. Build with root=200, or with root=0"):
        hand_over(model, tmp_path / "file")
    with warnings.catch_warnings(action="error"):
        for root in (200, 0):
            hand_over(build(root=root), tmp_path / "file")
