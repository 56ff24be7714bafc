"""`solver="jax"` against HiGHS, CVXPY, closed forms and finite differences."""

import dataclasses
import itertools
import pickle
import warnings
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fbjax as fb
from fbjax.programs.reader.traced import traced_features
from tests.programs.generator import Case, random_risk, verdict_in_jax
from tests.support import UNEVEN_B, on_host, random_tree

TREE = on_host(random_tree(0, UNEVEN_B, 2))


def plant(t, value, before, room):
    """The value is in a cost, a bound, a limit and the matrix."""
    made = cp.Variable(2, name="made", bounds=[0, 3 + cp.exp(value[1] / 3)])
    bought, stock = cp.Variable(name="bought", nonneg=True), cp.Variable(2, name="stock")
    kept = cp.minimum(0.9 + value[0] / 20, 1)
    rules = {
        "balance": stock == kept * before + made - cp.hstack([2 + value[0] - bought, 1]),
        "empty": stock >= 0,
        "full": stock[0] + (1 + value[1] ** 2 / 9) * stock[1] <= room,
    }
    price = 2 + 0.6 * t + cp.hstack([value[0] / 2, value[0] * value[1] / 4])
    return (
        price @ made + 9 * bought + cp.pos(value[0]) / 9 * cp.pos(stock[0] - 1) + value[1] + 5,
        rules,
        stock,
    )


PLANT = fb.Program(plant, [1.0, 0.5], discount=0.9, args=(2.5,))


def results(solution):
    return solution.value, solution.variables, solution.duals, solution.slope


def assert_close(found, expected, atol=1e-5):
    jax.tree.map(partial(np.testing.assert_allclose, atol=atol), found, expected)


@pytest.mark.slow(but="^(26|39|263)$")
@pytest.mark.parametrize("seed", [*range(20, 40), 217, 263])
def test_generated_models(seed):
    risk = random_risk(3 * seed + 1) if seed % 4 == 3 else None
    verdict, details = verdict_in_jax(Case(seed, integers=False, risk=risk))
    assert verdict == "right", details


@pytest.mark.parametrize("kind", ["plain", "rare", "impossible"])
def test_all_results_agree_with_highs(kind):
    parent, prob, value = TREE.to_nodes()
    least = {"plain": 0.2, "rare": 1e-9, "impossible": 0}[kind]
    tree = fb.Tree.from_nodes(parent, [1, 0.7 - least, least, 0.3, *prob[4:]], value)
    ours, theirs = PLANT.solve(tree, solver="jax"), PLANT.solve(tree)
    assert_close(results(ours), results(theirs))
    table = pickle.loads(pickle.dumps(ours)).decisions
    pd.testing.assert_frame_equal(table, theirs.decisions, atol=1e-5)
    assert ours.converged and ours.status == 0 and ours.lower <= theirs.value <= ours.upper + 1e-9
    assert "on the tree" in repr(ours)


def moved(step, direction):
    """The tree, the start and the args, a step along one direction."""
    rng, (parent, prob, value) = np.random.default_rng(direction), TREE.to_nodes()
    prob = prob * jnp.exp(step * rng.normal(size=prob.shape))
    prob /= jax.ops.segment_sum(prob, parent + 1, len(prob))[parent + 1]
    tree = fb.Tree.from_nodes(parent, prob, value + step * rng.normal(size=value.shape))
    return {"model": tree, "start": PLANT.start + step * rng.normal(size=2), "args": (2.5 + step,)}


@pytest.mark.parametrize("smoothing", [0, 0.05])
def test_derivatives_agree_with_finite_differences(smoothing):
    def found(step, solver="jax"):
        return results(PLANT.solve(**moved(step, 1), solver=solver, smoothing=smoothing))

    def weighted(step):
        leaves = jax.tree.leaves(found(step))
        return jnp.stack([(jnp.cos(jnp.arange(x.size)) * x.ravel()).sum() for x in leaves])

    ahead, behind = (found(h, "jax" if smoothing else "highs") for h in (1e-4, -1e-4))
    slopes = [
        np.ravel(a - b) / 2e-4 for a, b in zip(*map(jax.tree.leaves, (ahead, behind)), strict=True)
    ]
    expected = [np.cos(np.arange(x.size)) @ x for x in slopes]
    assert np.count_nonzero(abs(np.array(expected)) > 0.01) >= 6
    np.testing.assert_allclose(jax.jit(jax.jacrev(weighted))(0.0), expected, rtol=0.01, atol=1e-6)


def capped(t, value, before, most, resale):
    bought = cp.Variable(name="bought", bounds=[0, most])
    sold = cp.Variable(name="sold", nonneg=True)
    after = before + bought - sold - cp.sqrt(value[0] + 4)
    return bought + cp.pos(-resale) * sold - resale * cp.Variable(nonneg=True), [after >= 0], after


def test_failures_have_a_status_and_spoil_neither_their_batch_nor_its_gradient():
    program = fb.Program(capped, 0, args=(5, -1))
    most, resale = np.array([5, 1, 5, -1, 5, 5.0]), np.array([-1, -1, 1, -1, -1, -1.0])
    shifts = np.array([0, 0, 0, 0, -9, 1.0])

    def solve(start, most, resale, shift):
        tree = dataclasses.replace(TREE, values=TREE.values + shift)
        return program.solve(tree, solver="jax", start=start, args=(most, resale))

    def total(start):
        found = jax.vmap(solve, (None, 0, 0, 0))(start, most, resale, shifts)
        return jnp.where(found.converged, found.value, 0).sum(), found

    with jax.enable_x64(False):
        (_, found), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(0.5)
    assert found.status.tolist() == [0, 1, 2, 1, 3, 0] and found.value.dtype == np.float32
    assert np.isnan(found.value[1:5]).all() and np.isnan(found.variables["bought"][1:5]).all()
    np.testing.assert_allclose(found.value[0], program.solve(TREE, start=0.5).value, rtol=1e-6)
    np.testing.assert_allclose(slope, -2, rtol=1e-5)
    for i, fault in ((1, "infeasible.*stage 0"), (2, "unbounded"), (4, "NaN or infinite")):
        with pytest.raises(ValueError, match=f"(?is){fault}"):
            solve(0.5, most[i], resale[i], shifts[i])


def tracking(t, value, before):
    move = cp.Variable(2, name="move", bounds=[-0.8, 0.8])
    after = np.array([[1, 0.3], [0, 0.9]]) @ before + move + value
    cost = cp.quad_form(after, np.array([[2, 0.5], [0.5, 1]])) + cp.exp(value[0]) * cp.sum_squares(
        move
    )
    cost += cp.square(before[0] - move[1]) + cp.square(cp.pos(after[1])) + cp.abs(move[0])
    return cost, [cp.sum(after) <= 4], after


def test_quadratic_costs_agree_with_cvxpy():
    parent, prob, value = TREE.to_nodes()
    states, reach, costs, rules = {-1: cp.Constant([1.0, -1])}, {-1: 1 / 0.9}, [], []
    for node, up in enumerate(parent):
        cost, own, states[node] = tracking(0, cp.Constant(value[node]), states[up])
        reach[node], rules = 0.9 * reach[up] * prob[node], rules + own
        costs.append(cost)
    best = cp.Problem(cp.Minimize(sum(reach[i] * x for i, x in enumerate(costs))), rules).solve(
        cp.CLARABEL
    )
    program = fb.Program(tracking, [1, -1], discount=0.9)
    solution = program.solve(TREE, solver="jax")
    np.testing.assert_allclose(solution.value, best, rtol=1e-6)
    np.testing.assert_allclose(solution.decisions.cost, [x.value for x in costs], rtol=1e-3)
    with pytest.raises(ValueError, match="infeasible"):
        program.solve(TREE, solver="jax", start=[9, 9])
    for model in (TREE, fb.Lattice.from_arrays([np.eye(2)], [[[0.5, 0.5]]])):
        with pytest.raises(ValueError, match='solver="jax"'):
            program.solve(model)


def shifted(t, value, before, offset, weight):
    """The offset changes nothing. The second row repeats the first, so its dual is arbitrary."""
    move, level = cp.Variable(2, name="move"), cp.Variable(2, name="level")
    after = np.array([[1, 0.3], [0, 0.9]]) @ before + move + value
    cost = cp.quad_form(level - offset, np.array([[2, 0.5], [0.5, 1]])) + 0.1 * cp.abs(move[1])
    cost += weight * cp.sum_squares(move) + cp.huber(move[0] - value[1], 0.5)
    rules = [level == after + offset, cp.sum(level) == cp.sum(after) + 2 * offset, move >= -1.2]
    return cost, rules, level - offset


def test_an_offset_beside_a_square_spoils_neither_the_value_nor_a_derivative():
    program = fb.Program(shifted, [1, -1], args=(0, 1))

    @jax.jit
    @partial(jax.grad, has_aux=True)
    def slope(weight, offset):
        solution = program.solve(TREE, solver="jax", args=(offset, weight))
        return solution.variables["move"][0, 1], solution

    ahead, behind = (slope(1 + h, 0.0)[1].variables["move"][0, 1] for h in (0.01, -0.01))
    least = slope(1.0, 0.0)[1].value
    for offset in (0.0, 100.0, 1e5, 1e6, 3e7, 1e9):
        found, solution = slope(1.0, offset)
        assert solution.status == 0 or (solution.status == 3 and offset > 1e5)
        if solution.status == 0:
            np.testing.assert_allclose(solution.value, least, rtol=1e-6)
            np.testing.assert_allclose(found, (ahead - behind) / 0.02, rtol=2e-3)
    with pytest.raises(ValueError, match="smoothing cannot be traced"):
        jax.jit(lambda x: program.solve(TREE, solver="jax", smoothing=x))(0.1)


def store(t, price, level):
    bought, sold = (cp.Variable(name=name, bounds=[0, 1]) for name in ("bought", "sold"))
    after = cp.Variable(name="level", bounds=[0, 3])
    return price[0] * (bought - sold) + 2, [after == level + 0.9 * bought - sold], after


def test_a_policy_prices_the_end():
    values, moves = [[1, 2.5, 4]] * 6, [[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.1, 0.3, 0.6]]
    lattice = dataclasses.replace(
        fb.Lattice.from_arrays(values, [moves[:1], *[moves] * 5]), root=np.ones(1)
    )
    program, tree = fb.Program(store, 1, discount=0.95), random_tree(1, UNEVEN_B, 1)
    tree, policy = (
        dataclasses.replace(tree, values=tree.values + 2.5),
        program.solve(lattice).policy,
    )
    theirs = program.solve(tree, end=policy)
    with jax.enable_x64(False):
        ours = jax.jit(partial(program.solve, end=policy, solver="jax"))(on_host(tree))
    assert_close(results(ours)[:2], results(theirs)[:2])
    assert abs(theirs.value - program.solve(tree).value) > 1


FORMS = [
    lambda v, a: cp.log(3 + v[0]) * a[1] / (2 + cp.abs(v[1])),
    lambda v, a: cp.sum(cp.multiply(cp.power(v + 5, 1.5), a)),
    lambda v, a: cp.maximum(v[0], v[1], a[0]) + cp.min(v) + cp.max(cp.neg(v)),
    lambda v, a: cp.norm(v) + cp.norm1(v - a) + cp.norm_inf(v) + cp.sum_squares(v),
    lambda v, a: cp.logistic(v[0]) + cp.log1p(cp.square(v[1])) + cp.inv_pos(9 + v[0]),
    lambda v, a: cp.exp(cp.cumsum(cp.hstack([v, a]))[[2, 0]] @ np.array([0.1, 0.2])),
    lambda v, a: cp.trace(cp.exp(cp.vstack([v, a]).T @ cp.diag(v))) + cp.prod(v),
    lambda v, a: cp.exp(cp.sum(cp.reshape(cp.hstack([v, a]), (2, 2), order="F"), axis=0))[1],
]


@pytest.mark.parametrize("form", FORMS)
def test_functions_of_the_value_are_those_of_cvxpy(form):
    def stage(t, value, before, a):
        return form(value, a) * cp.Variable(bounds=[0, 1]), [], None

    a = np.array([0.3, -0.4])
    features = fb.Program(stage, 0, args=(a,))._model(0, 2, np.zeros(()), (a,)).stages[0].features
    values = TREE.values.reshape(-1, 2)

    @jax.jit
    def in_float32():
        with jax.enable_x64(True):
            return traced_features(
                features, jnp.array(values), jax.tree.map(jnp.array, features.known)
            )

    with jax.enable_x64(False):
        found = in_float32()
    np.testing.assert_allclose(found, features.at(values), rtol=1e-12)


def test_what_it_cannot_do_is_refused_with_the_solver_that_can():
    def whole(t, value, before):
        return cp.Variable(name="lots", integer=True, nonneg=True), [], None

    def rare_function(t, value, before):
        return cp.sum_largest(value, 1) * cp.Variable(bounds=[0, 1]), [], None

    lattice = fb.Lattice.from_arrays([[1, 2]], [[[0.5, 0.5]]])
    for program, model, options in (
        (fb.Program(whole, 0), TREE, {}),
        (fb.Program(rare_function, 0), TREE, {}),
        (fb.Program(store, 0, risk=fb.AVaR(0.1)), TREE, {}),
        (fb.Program(store, 0), lattice, {}),
        (fb.Program(store, 0), TREE, {"seconds": 1}),
    ):
        with pytest.raises(ValueError, match='solver="highs"'):
            program.solve(model, solver="jax", **options)
    with pytest.raises(ValueError, match='solver="jax"'):
        PLANT.solve(TREE, smoothing=0.1)
    with pytest.raises(ValueError, match='solver="jax"'):
        jax.grad(lambda room: PLANT.solve(TREE, args=(room,)).value)(2.0)
    with pytest.raises(ValueError, match="first derivatives"):
        jax.eval_shape(jax.hessian(lambda x: PLANT.solve(TREE, solver="jax", args=(x,)).value), 2.0)


def test_it_lowers_for_accelerators_with_no_callback_and_does_not_grow_with_the_horizon():
    def lowered(stages):
        tree = random_tree(0, fb.Topology([3, 2, *[1] * stages]), 1)
        slope = jax.jit(
            jax.grad(lambda x: fb.Program(store, 1).solve(tree, solver="jax", start=x).value)
        )
        return slope.trace(1.0).lower(lowering_platforms=("cuda", "tpu")).as_text()

    short, long = lowered(2), lowered(30)
    assert "callback" not in long and long.count("\n") < 1.1 * short.count("\n")


@pytest.mark.slow(but="^vmap.grad")
@pytest.mark.parametrize(
    "order", ["vmap(jit)", "vmap(grad(jit))", "grad(vmap(checkpoint))", "jacfwd"]
)
def test_no_transformation_rounds_it_to_float32(order):
    """JAX warns where it would, and here a warning is an error."""

    def stage(t, value, before, a):
        return tracking(t, value + sum(form(value, a) for form in FORMS), before)

    program, tree = (
        fb.Program(stage, [1, 0], args=(np.ones(2),)),
        random_tree(0, fb.Topology([2]), 2),
    )

    def one(a):
        return program.solve(tree, solver="jax", args=(a,), smoothing=0.1).slope.sum()

    transformed = {
        "vmap(jit)": jax.vmap(jax.jit(one)),
        "vmap(grad(jit))": jax.vmap(jax.grad(jax.jit(one))),
        "grad(vmap(checkpoint))": jax.grad(lambda x: jax.vmap(jax.checkpoint(one))(x).sum()),
        "jacfwd": jax.jacfwd(lambda x: jax.lax.map(one, x)),
    }[order]
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        assert "f64" in jax.jit(transformed).lower(jnp.ones((3, 2))).as_text()


def capped_store(t, value, level, room, offset, penalty):
    bought, sold = (cp.Variable(name=name, bounds=[0, 1]) for name in ("bought", "sold"))
    light, lent = cp.Variable(name="light", nonneg=True), cp.Variable(nonneg=True)
    after = level + 0.9 * bought - sold + light + lent
    cost = (4 + value[0]) * (bought - sold) + penalty * lent
    return cost, [after >= offset, after <= offset + room, light <= cp.pos(value[1])], after


def test_idle_limits_offsets_and_penalties_do_not_blunt_the_answer():
    program = fb.Program(capped_store, 0, args=(4, 0, 9))
    solve = jax.jit(partial(program.solve, solver="jax"))
    for args in itertools.product((0, 4, 1e3, 1e6, 1e9, 1e12), (0, 1e3, 1e6), (9, 1e6, 1e12)):
        options = {"start": float(args[1]), "args": tuple(map(float, args))}
        ours = solve(TREE, **options)
        assert ours.converged or max(args[1:]) >= 1e6, args
        if ours.converged:
            best = program.solve(TREE, start=0, args=(min(args[0], 99), 0, 9)).value
            # Bounds that meet are moved apart by 10⁻¹¹ of their size.
            assert ours.value == pytest.approx(best, rel=1e-6, abs=1e-10 * args[1]), args


def test_smoothing_ignores_an_idle_limit_and_needs_no_room():
    program = fb.Program(capped_store, 0, args=(4, 0, 9))
    none, ample, huge = (
        program.solve(TREE, solver="jax", smoothing=0.03, args=(room, 0, 9))
        for room in (0, 1e2, 1e9)
    )
    assert 0.5 < huge.gap / ample.gap < 2 and abs(none.variables["light"]).min() < 1e-4


def test_a_symmetric_variable_has_its_entries():
    def stage(t, value, before):
        matrix = cp.Variable((2, 2), name="matrix", symmetric=True)
        return cp.sum(matrix), [matrix >= np.array([[1, 2], [0, 3]])], None

    found = fb.Program(stage, 0).solve(TREE).variables["matrix"][0]
    np.testing.assert_allclose(found, [[1, 2], [2, 3]])
