import dataclasses
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb
from tests.support import FIXTURES, KEY, UNEVEN_B, random_gaussian, random_tree


def random_lattice(seed, counts=(2, 4, 3), dim=2, dtype=float):
    rng = np.random.default_rng(seed)
    transitions = [rng.random(shape) for shape in zip((1, *counts), counts, strict=False)]
    transitions[1][0, 1] = 0
    values = [(rng.normal(size=(count, dim)) + 5).astype(dtype) for count in counts]
    laws = [(rows / rows.sum(1, keepdims=True)).astype(dtype) for rows in transitions]
    return fb.Lattice.from_arrays(values, laws)


def test_marginals_samples_and_the_unfolded_tree_agree():
    lattice = random_lattice(0)
    values, probs = lattice.to_tree().scenarios()
    assert len(probs) == 21
    for paths, weights, error in (
        (values, probs, 1e-12),
        (lattice.sample(KEY, 40_000), None, 0.01),
    ):
        nodes = np.asarray(lattice.locate(paths))
        assert_array_equal(lattice.values[np.arange(3), nodes], paths)
        shares = np.array([np.bincount(stage, weights, 4) for stage in nodes.T])
        assert_allclose(shares / shares[0].sum(), lattice.marginals(), atol=error)
    with pytest.raises(ValueError, match="paths, and a tree's"):
        fb.lattice(fb.random_walk(60), 10).to_tree()


@pytest.mark.parametrize(("order", "dim"), [(1, 2), (2, 1)])
@pytest.mark.slow(but="2-1")
def test_distances_equal_those_of_the_unfolded_trees(order, dim):
    a, b = random_lattice(0, dim=dim), random_lattice(1, (3, 2, 4), dim)
    tree = random_tree(2, UNEVEN_B, dim)
    for x, y, unfolded in ((a, b, (a.to_tree(), b.to_tree())), (tree, a, (tree, a.to_tree()))):
        found = fb.nested_distance(x, y, order=order)
        expected = fb.nested_distance(*unfolded, order=order, solver="scipy")
        assert found.kind == "exact"
        assert_allclose(found.value, expected.value, rtol=1e-9)


def test_the_distance_has_a_gradient():
    a, b = random_lattice(0), random_lattice(1, (3, 2, 4))

    def distance(size):
        return fb.nested_distance(dataclasses.replace(a, values=size * a.values), b).value

    assert_allclose(
        jax.grad(distance)(1.2), (distance(1.2001) - distance(1.1999)) / 2e-4, rtol=1e-5
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_the_distance_from_a_gaussian(dim):
    process, lattice = random_gaussian(0, 3, dim), random_lattice(0, dim=dim)
    found, expected = (fb.nested_distance(process, x) for x in (lattice, lattice.to_tree()))
    assert_allclose(found.value, expected.value, rtol=1e-10 if dim == 1 else 1e-4)
    with pytest.raises(ValueError, match="to_tree"):
        fb.nested_distance(process, lattice, order=1)


def test_fidelity_equals_the_unfolded_trees():
    process, lattice = random_gaussian(0, 3, 2), random_lattice(0)
    found, expected = (fb.fidelity(process, x).to_frame() for x in (lattice, lattice.to_tree()))
    assert_allclose(found.iloc[:-2], expected.iloc[:-2], atol=1e-12)
    assert_allclose(found.iloc[-2:], expected.iloc[-2:], atol=0.01)


def test_inventory_equals_the_linear_program_on_the_unfolded_tree():
    lattice, problem = random_lattice(3), fb.inventory.Problem([1.5, 2, 3], 0.8, selling_price=2)
    plan, expected = (
        fb.inventory.solve_lattice(problem, lattice),
        fb.inventory.solve(problem, lattice.to_tree()),
    )
    assert_allclose(plan.value, expected.value, rtol=1e-8)
    assert_allclose(plan.levels[0, 0], expected.orders[0], rtol=1e-8)
    falling = fb.Lattice.from_arrays([[0, 100], [1]], [[[0.5, 0.5]], [[1], [1]]])
    with pytest.raises(ValueError, match="allow_returns"):
        fb.inventory.solve_lattice(fb.inventory.Problem(3, 0.9), falling)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_file_reloads_bit_for_bit(tmp_path, dtype):
    lattice = random_lattice(0, dtype=dtype)
    lattice = dataclasses.replace(
        lattice, states=lattice.values[..., :1], variable_names=("a", "é")
    )
    fb.save_lattice(lattice, tmp_path / "l.json")
    loaded = fb.load_lattice(tmp_path / "l.json")
    assert (
        jax.tree.structure(loaded) == jax.tree.structure(lattice) and loaded.values.dtype == dtype
    )
    jax.tree.map(assert_array_equal, loaded, lattice)


def test_the_released_format_opens():
    lattice = fb.load_lattice(FIXTURES / "lattice-v1.json")
    assert (
        lattice.counts == (2, 3) and lattice.stage_names == ("May", "June") and lattice.root == 10
    )
    assert_allclose(lattice.marginals()[1], [0.125, 0.5, 0.375])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "cut off"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "Upgrade"),
        (lambda text: text.replace("fbjax-lattice", "fbjax-tree"), "load_tree"),
        (lambda text: text.replace("0.25, 0.75", "0.25, 0.5"), "no probability law"),
        (lambda text: text.replace("0.25, 0.75", "1.0"), "must be shaped"),
        (lambda text: text.replace("0.25, 0.75", "NaN, 1"), "finite numbers"),
        (lambda text: text.replace("[10.0]", "[1, 2]"), "root"),
    ],
)
def test_a_damaged_file(tmp_path, change, message):
    (tmp_path / "l.json").write_text(change((FIXTURES / "lattice-v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        fb.load_lattice(tmp_path / "l.json")


def test_tables_and_mspformat_hold_the_same_moves(tmp_path):
    lattice = random_lattice(0, dtype=np.float32)
    fb.save_msp_lattice(lattice, tmp_path / "a.lattice.json")
    written, nodes = json.loads((tmp_path / "a.lattice.json").read_text()), fb.node_table(lattice)
    assert [node["stage"] for node in written.values()] == nodes["stage"].tolist()
    assert nodes["stage"].tolist().count(0) == 1  # SDDP.jl would make several equally likely
    assert [node["state"]["value 2"] for node in written.values()] == nodes["value 2"].tolist()
    reach = np.eye(len(nodes))[0]
    for move in fb.transition_table(lattice).itertuples():
        assert written[str(move.from_node)]["successors"][str(move.to_node)] == move.probability
        reach[move.to_node] += reach[move.from_node] * move.probability
    assert_allclose(reach, nodes["absolute_probability"], rtol=1e-6)
    assert all(sum(node["successors"].values()) <= 1 + 1e-12 for node in written.values())
