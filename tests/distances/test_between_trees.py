import dataclasses
import functools
import importlib
import itertools

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import fbjax as fb
from fbjax.kernels.devices import CPU
from fbjax.transport import simplex, sinkhorn
from tests.support import EXAMPLE_1, UNEVEN_A, UNEVEN_B, example_2, on_host, random_tree, shifted

slow = pytest.mark.slow
SOLVERS = [("exact", 1e-6), ("scipy", 1e-6), pytest.param("sinkhorn", 1e-2, marks=slow)]


def pair(seed, dim=2):
    return tuple(
        random_tree(2 * seed + i, t, dim, awkward=seed % 2)
        for i, t in enumerate([UNEVEN_A, UNEVEN_B])
    )


def definition_1(a, b, order):
    """One linear program over joint scenario probabilities, with every conditional constraint."""
    a, b = on_host(a), on_host(b)
    x, y = a.scenarios()[0], b.scenarios()[0]
    cost = (np.linalg.norm(x[:, None] - y, axis=3) ** order).sum(2)
    preds = [np.vstack([np.zeros_like(t.pred[0]), t.pred]) for t in (a, b)]
    rows = []
    for t in range(a.stages):
        for m, n in itertools.product(*(np.unique(pred[t]) for pred in preds)):
            below = np.outer(preds[0][t] == m, preds[1][t] == n)
            for child in np.unique(preds[0][t + 1][preds[0][t] == m]):
                rows.append(below * ((preds[0][t + 1] == child)[:, None] - a.probs[t, child]))
            for child in np.unique(preds[1][t + 1][preds[1][t] == n]):
                rows.append(below * ((preds[1][t + 1] == child) - b.probs[t, child]))
    constraints = np.array([*rows, np.ones_like(cost)]).reshape(len(rows) + 1, -1)
    optimum = linprog(cost.ravel(), A_eq=constraints, b_eq=[0] * len(rows) + [1]).fun
    roots = np.linalg.norm(a.root - b.root) ** order
    return (optimum + roots) ** (1 / order), constraints, cost, roots


@pytest.mark.parametrize(("solver", "rtol"), SOLVERS)
@pytest.mark.parametrize(("order", "distance"), [(1, 10.08776), (2, 41.16344**0.5)])
def test_pichler_and_weinhardt(solver, rtol, order, distance):
    a = fb.Tree.from_nodes(
        [-1, 0, 1, 1, 2, 2, 3, 3],
        [1, 1, 0.66, 0.34, 0.24, 0.76, 0.46, 0.54],
        [10, 10, 8, 12, 9, 6, 10, 13],
    )
    b = fb.Tree.from_nodes(
        [-1, 0, 0, 1, 1, 2, 2, 3, 3, 3, 4, 4, 5, 5, 6, 6],
        np.array([10, 3, 7, 2, 8, 1, 9, 5, 1, 4, 6, 4, 4, 6, 3, 7]) / 10,
        [10, 13, 7, 14, 11, 8, 5, 15, 14, 13, 12, 10, 9, 7, 6, 4],
    )
    assert_allclose(fb.nested_distance(a, b, order=order, solver=solver).value, distance, rtol=rtol)


@pytest.mark.parametrize(("solver", "rtol"), SOLVERS)
def test_information_matters(solver, rtol):
    late = fb.Tree.from_nodes([-1, 0, 1, 1], [1, 1, 0.5, 0.5], [2, 2, 3, 1])
    early = fb.Tree.from_nodes([-1, 0, 0, 1, 2], [1, 0.5, 0.5, 1, 1], [2, 2.1, 1.9, 3, 1])
    assert_allclose(fb.nested_distance(late, early, order=1, solver=solver).value, 1.1, rtol=rtol)
    assert_allclose(fb.bounds.wasserstein(late, early, order=1).value, 0.1)


@pytest.mark.parametrize(("solver", "rtol"), SOLVERS)
@pytest.mark.parametrize(("stage", "distance"), [(1, 38.9572638), (2, 13.390814), (3, 0)])
def test_example_2(solver, rtol, stage, distance):
    tree = example_2()
    result = fb.nested_distance(tree, tree.clairvoyant(stage), order=1, solver=solver)
    # At distance 0, Sinkhorn's stated accuracy is 1e-5 of the tree's range, which is about 100.
    assert_allclose(result.value, distance, rtol=rtol, atol=1e-3 if solver == "sinkhorn" else 1e-9)


@pytest.mark.parametrize(
    ("dim", "order"),
    [
        (2, 2),
        pytest.param(2, 1, marks=slow),
        pytest.param(1, 1, marks=slow),
        pytest.param(1, 2, marks=slow),
    ],
)
@pytest.mark.parametrize("seeds", [(0, 1, 2), pytest.param(range(3, 12), marks=slow)])
def test_solvers_agree_with_definition_1(dim, order, seeds):
    for seed in seeds:
        a, b = pair(seed, dim)
        truth = definition_1(a, b, order)[0]
        for solver in ("exact", "scipy"):
            assert_allclose(
                fb.nested_distance(a, b, order=order, solver=solver).value, truth, rtol=1e-8
            )
        bracket = fb.nested_distance(a, b, order=order, solver="sinkhorn")
        assert (
            bracket.lower <= truth * (1 + 1e-12)
            and truth * (1 - 1e-12) <= bracket.upper <= 1.01 * truth
        )


@pytest.mark.parametrize("awkward", [False, pytest.param(True, marks=slow)])
def test_symmetry_and_the_triangle_inequality(awkward):
    for seed in range(6):
        a, b, c = (random_tree(3 * seed + i, EXAMPLE_1, 1, awkward) for i in range(3))
        ab, ba, bc, ac = (
            float(fb.nested_distance(*two)) for two in [(a, b), (b, a), (b, c), (a, c)]
        )
        assert_allclose(ab, ba)
        assert ac <= ab + bc + 1e-12
        assert fb.nested_distance(a, a).value == 0


def test_the_coupling_is_feasible_and_optimal():
    a, b = pair(0)
    truth, constraints, cost, roots = definition_1(a, b, 2)
    coupling = np.asarray(fb.optimal_coupling(a, b))
    assert_allclose(constraints @ coupling.ravel(), np.eye(len(constraints))[-1], atol=1e-12)
    assert_allclose((coupling * cost).sum() + roots, truth**2)


@pytest.mark.parametrize("order", [2, pytest.param(1, marks=slow)])
@pytest.mark.parametrize("seeds", [(0, 2, 4, 6), pytest.param((1, 3, 5, 7), marks=slow)])
def test_bounds_lie_on_their_sides(order, seeds):
    for seed in seeds:
        a, b = pair(seed)
        distance = float(fb.nested_distance(a, b, order=order))
        chain = np.asarray(fb.bounds.clairvoyant_chain(a, b, order=order).terms)
        assert (np.diff(chain) >= -1e-12).all()
        assert_allclose(chain[-1], distance)
        _, _, cost, roots = definition_1(a, b, order)
        paths = ot.emd2(on_host(a).scenarios()[1], on_host(b).scenarios()[1], cost)
        assert_allclose(chain[0], (paths + roots) ** (1 / order))
        uppers = [
            fb.bounds.stagewise,
            fb.bounds.two_stage,
            functools.partial(fb.bounds.split, stage=2),
        ]
        for bound in (upper(a, b, order=order) for upper in uppers):
            assert bound.kind == "upper bound" and bound.value >= distance - 1e-12
            assert_allclose(np.sum(bound.terms), bound.value)


def test_bound_terms_are_the_worst_subtree_distances():
    a, b = (on_host(tree) for tree in pair(0))
    below = [
        definition_1(
            *(dataclasses.replace(s, root=0 * s.root) for s in (a.subtree(2, i), b.subtree(2, j))),
            2,
        )[0]
        for i in range(4)
        for j in range(6)
    ]
    assert_allclose(fb.bounds.stagewise(a, b).terms[-1], max(below))
    joint = fb.bounds.joint_terms(a, b)
    assert joint.kind == "diagnostic"
    assert_allclose(joint.terms[-1], max(below))
    assert_allclose(np.hypot(*joint.terms[:2]), fb.bounds.wasserstein(a, b).value)


@pytest.mark.parametrize(
    ("solver", "dim", "rtol"),
    [
        ("exact", 1, 1e-4),
        pytest.param("exact", 2, 1e-4, marks=slow),
        pytest.param("sinkhorn", 2, 0.05, marks=slow),
    ],
)
@pytest.mark.slow(but="exact-1")
def test_gradients_in_values_and_probabilities(solver, dim, rtol):
    a, b, c = (on_host(random_tree(seed, EXAMPLE_1, dim)) for seed in range(3))

    @jax.jit
    @jax.value_and_grad
    def along(steps, target):
        values, probs = a.values + steps[0] * c.values, a.probs + steps[1] * (c.probs - a.probs)
        return fb.nested_distance(
            dataclasses.replace(a, values=values, probs=probs), target, solver=solver
        ).value

    def exact(steps):
        values, probs = a.values + steps[0] * c.values, a.probs + steps[1] * (c.probs - a.probs)
        return definition_1(dataclasses.replace(a, values=values, probs=probs), b, 2)[0]

    differences = [(exact(e) - exact(-e)) / 2e-5 for e in 1e-5 * np.eye(2)]
    assert_allclose(along(np.zeros(2), b)[1], differences, rtol=rtol)
    assert np.isfinite(along(np.zeros(2), a)[1]).all()


def test_tiles_give_the_same_answer_as_pot():
    a, b = (on_host(random_tree(seed, fb.Topology([n, 9]), 2)) for seed, n in [(0, 31), (1, 29)])
    assert CPU.tile_elements // 8 < 31 * 29 * 81
    later = [
        [
            ot.emd2(p, q, ot.dist(x, y))
            for y, q in zip(b.values[1].reshape(29, 9, 2), b.probs[1].reshape(29, 9), strict=True)
        ]
        for x, p in zip(a.values[1].reshape(31, 9, 2), a.probs[1].reshape(31, 9), strict=True)
    ]
    cost = ot.emd2(
        a.probs[0, :31], b.probs[0, :29], ot.dist(a.values[0, :31], b.values[0, :29]) + later
    )
    assert_allclose(fb.nested_distance(a, b).value ** 2, cost + ((a.root - b.root) ** 2).sum())


def test_float32_far_from_the_origin():
    a, b = (shifted(random_tree(seed, EXAMPLE_1, 2), 1e4) for seed in (0, 1))
    narrow = jax.tree.map(lambda x: np.asarray(x, np.float32), (a, b))
    assert_allclose(fb.nested_distance(*narrow).value, definition_1(a, b, 2)[0], rtol=1e-3)


def test_failure_is_never_silent(monkeypatch):
    # Shapes that no other test uses keep the crippled solvers out of their compiled programs.
    a, b = random_tree(0, fb.Topology([7]), 3), random_tree(1, fb.Topology([11]), 3)
    truth = definition_1(a, b, 2)[0]
    monkeypatch.setattr(simplex, "solve", functools.partial(simplex.solve, max_pivots=0))
    with pytest.warns(UserWarning, match="solving with HiGHS"):
        assert_allclose(fb.nested_distance(a, b).value, truth)
    monkeypatch.setattr(sinkhorn, "_ROUNDS", 1)
    importlib.import_module("ott")  # its own warnings would count as ours
    with pytest.warns(UserWarning, match="NOT CONVERGED"):
        bracket = fb.nested_distance(a, b, solver="sinkhorn")
    assert not bracket.converged and bracket.lower < truth < bracket.upper


def test_mismatches_and_sizes_are_refused():
    a = random_tree(0, UNEVEN_A, 2)
    with pytest.raises(ValueError, match="heights differ"):
        fb.nested_distance(a, random_tree(0, EXAMPLE_1, 2))
    with pytest.raises(ValueError, match="dimensions differ"):
        fb.nested_distance(a, random_tree(0, UNEVEN_A, 1))
    wide = random_tree(0, fb.Topology([30_000, 1]), 1)
    with pytest.raises(ValueError, match="900,000,000 node pairs.*tree.cut"):
        fb.nested_distance(wide, wide)
