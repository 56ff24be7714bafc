"""`cost=`, against a plain recursion over POT."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import UNEVEN_A, UNEVEN_B, on_host, random_tree

COSTS = {
    "lopsided": lambda x, y: jnp.maximum(3 * (x - y), y - x).sum(),
    "negative": lambda x, y: -(x @ y) - 5,
    "l1": lambda x, y: abs(x - y).sum(),
    "huber": lambda x, y: jnp.where(abs(x - y) < 1, (x - y) ** 2 / 2, abs(x - y) - 0.5).sum(),
}
SOLVERS = [("exact", 1e-7), ("scipy", 1e-7), ("sinkhorn", 0.01)]
A, B = random_tree(0, UNEVEN_A, 2), random_tree(1, UNEVEN_B, 2)


def by_recursion(a, b, cost):
    (parent_a, prob_a, x), (parent_b, prob_b, y) = (on_host(t).to_nodes() for t in (a, b))

    def from_here(i, j):
        ours, theirs = np.flatnonzero(parent_a == i), np.flatnonzero(parent_b == j)
        later = np.array([[from_here(m, n) for n in theirs] for m in ours])
        own = float(cost(x[i], y[j]))
        return own + (ot.emd2(prob_a[ours], prob_b[theirs], later + 99) - 99 if len(ours) else 0)

    return from_here(0, 0)


@pytest.mark.slow(but="lopsided|negative-exact")
@pytest.mark.parametrize(("solver", "rtol"), SOLVERS)
@pytest.mark.parametrize("name", COSTS)
def test_distances_and_couplings(name, solver, rtol):
    cost = COSTS[name]
    for a, b in ((A, B), (random_tree(2, UNEVEN_A, 2, True), random_tree(3, UNEVEN_B, 2, True))):
        result = fb.nested_distance(a, b, cost=cost, solver=solver)
        assert result.value == pytest.approx(expected := by_recursion(a, b, cost), rel=rtol)
        assert result.lower <= expected + 1e-7 and "order" not in str(result)
        plan = fb.optimal_coupling(a, b, cost=cost, solver=solver)
        pairs = jnp.vectorize(cost, signature="(d),(d)->()")
        costs = pairs(a.scenarios()[0][:, None], b.scenarios()[0]).sum(2) + cost(a.root, b.root)
        assert (plan * costs).sum() == pytest.approx(expected, rel=rtol)


def test_lattices():
    rng, cost = np.random.default_rng(0), COSTS["lopsided"]
    moves = [rng.dirichlet(np.ones(n), m) for m, n in ((1, 2), (2, 4), (4, 3))]
    lattice = fb.Lattice.from_arrays([rng.normal(size=(n, 2)) for n in (2, 4, 3)], moves)
    expected = by_recursion(lattice.to_tree(), B, cost)
    assert fb.nested_distance(lattice, B, cost=cost).value == pytest.approx(expected)
    assert_allclose(fb.optimal_coupling(lattice, B, cost=cost).sum(0), B.scenarios()[1])


@pytest.mark.slow(but="exact|scipy")
@pytest.mark.parametrize(("solver", "rtol"), [*SOLVERS[:2], ("sinkhorn", 0.05)])
def test_gradients_in_values_probabilities_and_the_cost(solver, rtol):
    def moved(x):
        probs = A.probs.at[0, :2].add(x[1] * jnp.array([1, -1]))
        tree = dataclasses.replace(A, values=x[0] * A.values, probs=probs, root=B.root)
        return tree, B, lambda u, v: jnp.linalg.norm(jnp.array([1, x[2]]) * (u - v))

    def distance(x):
        a, b, cost = moved(x)
        return fb.nested_distance(a, b, cost=cost, solver=solver).value

    x, steps = np.array([1, 0, 2.0]), 1e-5 * np.eye(3)
    expected = [(by_recursion(*moved(x + h)) - by_recursion(*moved(x - h))) / 2e-5 for h in steps]
    assert_allclose(jax.jit(jax.grad(distance))(x), expected, rtol=max(rtol, 1e-5))


def test_a_coupling_follows_the_probabilities():
    @jax.jit
    def coupling(shift):
        probs = A.probs.at[0, :2].add(shift * jnp.array([1, -1]))
        return fb.optimal_coupling(dataclasses.replace(A, probs=probs), B)

    difference = (coupling(1e-6) - coupling(-1e-6)) / 2e-6
    assert_allclose(jax.jacfwd(coupling)(0.0), difference, atol=1e-5)


def test_misuse():
    for cost, message in (
        (lambda x, y: x - y, "one number"),
        (lambda x, y: np.abs(np.asarray(x)).sum(), "jax.numpy"),
        (lambda x, y: jnp.log(x - y).sum(), "NaN or infinite"),
        ("l1", "must be a function"),
    ):
        with pytest.raises(ValueError, match=message):
            fb.nested_distance(A, B, cost=cost)
    with pytest.raises(ValueError, match="take no cost"):
        fb.nested_distance(fb.random_walk(3, noise_cov=[1, 1]), A, cost=COSTS["l1"])
