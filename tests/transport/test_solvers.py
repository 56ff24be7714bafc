import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from fbjax.transport import simplex
from fbjax.transport.line import cumulative, line_costs, normal_transport_cost

solve = jax.jit(simplex.solve)


def problems(m, n, batch, dtype=np.float64):
    """Generic ones, then tied costs, equal masses, zero masses and constant costs."""
    rng = np.random.default_rng(m * n)
    cost, a, b = rng.random((m, n, batch)), rng.random((m, batch)), rng.random((n, batch))
    cost[..., 1::2] = (3 * cost[..., 1::2]).round()
    a[:, 1::3], b[:, 1::3] = 1, 1
    a[1:, 2::3] *= rng.random(a[1:, 2::3].shape) < 0.5
    b[:-1, 2::3] *= rng.random(b[:-1, 2::3].shape) < 0.5
    cost[..., -1] = 0
    return cost.astype(dtype), (a / a.sum(0)).astype(dtype), (b / b.sum(0)).astype(dtype)


def by_pot(cost, a, b):
    cost, a, b = (np.moveaxis(x, -1, 0).astype(float, order="C") for x in (cost, a, b))
    return [ot.emd2(p / p.sum(), q / q.sum(), c) for c, p, q in zip(cost, a, b, strict=True)]


@pytest.mark.parametrize(
    ("m", "n", "dtype", "atol"), [(6, 6, np.float64, 1e-13), (4, 35, np.float32, 1e-5)]
)
@pytest.mark.parametrize("patience", [200, -2], ids=["dantzig", "bland"])
def test_simplex_equals_pot_and_certifies_it(m, n, dtype, atol, patience):
    cost, a, b = problems(m, n, 300, dtype)
    solution = solve(cost, a, b, patience=patience)
    assert solution.feasible.all()
    assert_allclose(solution.value, by_pot(cost, a, b), atol=atol)
    assert_allclose(solution.lower, solution.value, atol=atol)
    assert solution.flows.min() >= 0


def test_certificate_fails_when_the_simplex_is_stopped_early():
    cost, a, b = problems(6, 6, 300)
    early, truth = solve(cost, a, b, max_pivots=1), np.array(by_pot(cost, a, b))
    wrong = np.asarray(early.value) > truth + 1e-9
    assert wrong.sum() > 100 and (np.asarray(early.value - early.lower)[wrong] > 1e-9).all()
    assert (np.asarray(early.lower) <= truth + 1e-12).all()


@pytest.mark.parametrize(("m", "n"), [(3, 12), (70, 80)])
def test_sorted_coupling_equals_pot(m, n):
    _, a, b = problems(m, n, 3)
    x, y = (np.sort(np.random.default_rng(k).normal(size=(k, 3)), axis=0) for k in (m, n))
    ours = jax.jit(lambda: line_costs(x, cumulative(a), y, cumulative(b), 2))()
    theirs = [[ot.emd2_1d(x[:, i], y[:, j], a[:, i], b[:, j]) for j in range(3)] for i in range(3)]
    assert_allclose(ours, theirs)


@pytest.mark.parametrize("order", [1, 2])
def test_normal_transport_equals_a_fine_grid(order):
    points, probs = np.array([1.0, -2, 0.3, 5]), np.array([0.2, 0.5, 0.3, 0])
    grid = 1.5 * ndtri((np.arange(200_000) + 0.5) / 200_000)
    ours = jax.jit(normal_transport_cost, static_argnums=3)(1.5, points, probs, order)
    assert_allclose(ours, ot.wasserstein_1d(grid, points, v_weights=probs, p=order), rtol=1e-4)
