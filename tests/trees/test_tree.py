import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb
from tests.support import EXAMPLE_1, UNEVEN_A, UNEVEN_B, on_host, random_tree


def walk_up(tree):
    """Scenarios by following parents from each leaf."""
    parent, prob, value = on_host(tree).to_nodes()
    paths, probs = [], []
    for leaf in np.setdiff1d(np.arange(len(parent)), parent):
        nodes = [leaf]
        while parent[nodes[0]] > 0:
            nodes.insert(0, parent[nodes[0]])
        paths.append(value[nodes])
        probs.append(prob[nodes].prod())
    return np.array(paths), np.array(probs)


def test_example_1_layout():
    tree = random_tree(0, EXAMPLE_1, 2)
    assert tree.values.shape == (2, 10, 2)
    assert tree.pred.tolist() == [[0, 0, 0, 1, 1, 1, 1, 2, 2, 2], list(range(10))]
    assert tree.mask.sum(1).tolist() == [3, 10]
    assert not np.asarray(tree.probs)[~tree.mask].any()


@pytest.mark.parametrize("topology", [UNEVEN_A, UNEVEN_B, fb.Topology([2, 1, 3])])
def test_scenarios_follow_parents(topology):
    tree = random_tree(1, topology, 2)
    for ours, theirs in zip(tree.scenarios(), walk_up(tree), strict=True):
        assert_allclose(ours, theirs)
    assert_array_equal(np.asarray(tree.values)[np.arange(3), tree.pred.T], walk_up(tree)[0])


@pytest.mark.parametrize("seed", range(5))
def test_nodes_may_come_in_any_order(seed):
    tree = random_tree(seed, UNEVEN_B, 2)
    parent, prob, value = on_host(tree).to_nodes()
    order = np.random.default_rng(seed).permutation(len(parent))
    renamed = np.where(parent < 0, -1, np.argsort(order)[parent])
    shuffled = fb.Tree.from_nodes(renamed[order], prob[order], value[order])
    (a, p), (b, q) = walk_up(tree), walk_up(shuffled)
    assert_array_equal(a[np.argsort(p)], b[np.argsort(q)])


def test_passes_through_jit_vmap_and_grad():
    trees = [random_tree(seed, UNEVEN_A, 2) for seed in (0, 1)]

    def mean(tree):
        values, probs = tree.scenarios()
        return probs @ values[:, -1, 0]

    batch = jax.tree.map(lambda *x: np.stack(x), *trees)
    gradient = jax.jit(jax.vmap(jax.grad(mean)))(batch)
    assert_allclose(gradient.values[1, -1, :, 0], walk_up(trees[1])[1])


def test_cut_subtree_and_clairvoyant():
    tree = on_host(random_tree(2, UNEVEN_B, 2))
    paths, probs = walk_up(tree)
    assert_allclose(walk_up(tree.cut(2))[1], np.bincount(tree.pred[1], probs))
    below = tree.pred[0] == 1
    subtree = tree.subtree(1, 1)
    assert_array_equal(subtree.root, tree.values[0, 1])
    assert_array_equal(walk_up(subtree)[0], paths[below, 1:])
    assert_allclose(walk_up(subtree)[1], probs[below] / probs[below].sum())
    revealed = tree.clairvoyant(2)
    assert revealed.topology.widths == (3, 10, 10)
    assert_array_equal(walk_up(revealed)[0], paths)
    assert_allclose(walk_up(revealed)[1], probs)


def test_locate_uses_only_the_past():
    tree = random_tree(3, UNEVEN_B, 2)
    assert_array_equal(tree.locate(walk_up(tree)[0]), tree.pred.T)
    paths = np.random.default_rng(0).normal(size=(10, 3, 2))
    other_future = np.concatenate([paths[:, :2], 9 - paths[:, 2:]], axis=1)
    assert_array_equal(tree.locate(paths)[:, :2], tree.locate(other_future)[:, :2])
    with pytest.raises(ValueError, match="shaped"):
        tree.locate(paths[..., :1])


@pytest.mark.parametrize(
    ("parent", "prob", "value", "cause"),
    [
        ([-1, 0, 0], [1, 0.5, 0.4], [0, 1, 2], "node 0's children sum to 0.9"),
        ([-1, 0, 0], [1, 1.5, -0.5], [0, 1, 2], "negative"),
        ([-1, 0], [0.5, 1], [0, 1], "root's probability"),
        ([-1, 0, 0], [1, 0.5, 0.5], [0, np.nan, 2], "NaN"),
        ([-1, 0, 0, 1], [1, 0.5, 0.5, 1], [0, 1, 2, 3], "Node 2 ends at stage 1"),
        ([-1, 0, 3, 2], [1, 1, 1, 1], [0, 1, 2, 3], "cycle"),
        ([0, 1, 1], [1, 0.5, 0.5], [0, 1, 2], "one root"),
        ([-1, 5], [1, 1], [0, 1], "not a node"),
        ([-1, 0], [1], [0, 1], "shaped"),
    ],
)
def test_bad_nodes(parent, prob, value, cause):
    with pytest.raises(ValueError, match=cause):
        fb.Tree.from_nodes(parent, prob, value)


def test_rounding_in_probabilities_is_fine():
    tree = fb.Tree.from_nodes([-1, 0], [1, 1.0000000000000002], [0, 1])
    assert float(tree.probs[0, 0]) == 1.0000000000000002


@pytest.mark.parametrize(
    ("branching", "cause"),
    [
        ([1000] * 9, "too large"),
        ([2, 0], "stage 2"),
        ([2.5], "whole"),
        ([2, [1]], "2 nodes"),
        (3, "list"),
        ([], "stages"),
    ],
)
def test_bad_topologies(branching, cause):
    with pytest.raises(ValueError, match=cause):
        fb.Topology(branching)


def test_dtype_follows_the_input():
    tree = fb.Tree.from_nodes([-1, 0], [1, 1], np.float32([0, 1]))
    assert tree.values.dtype == tree.probs.dtype == jnp.float32
    assert dataclasses.replace(tree).topology == fb.Topology([[1]])


def test_paths_must_list_the_variables_in_the_trees_order():
    tree = dataclasses.replace(random_tree(0, UNEVEN_B, 2), variable_names=("wind", "sun"))
    paths = fb.Paths(np.ones((4, 3, 2)), variable_names=("sun", "wind"))
    for use in (tree.locate, lambda p: fb.tracking_error(p, tree), lambda p: fb.plot_tree(tree, p)):
        with pytest.raises(ValueError, match="different orders"):
            use(paths)


@pytest.mark.parametrize("field", ["values", "probs"])
def test_arrays_that_do_not_fit_the_topology_are_refused(field):
    tree = random_tree(0, UNEVEN_B, 2)
    cut = dataclasses.replace(tree, **{field: getattr(tree, field)[:2]})
    for use in (fb.node_table, fb.plot_tree):
        with pytest.raises(ValueError, match="must begin with the shape"):
            use(cut)
