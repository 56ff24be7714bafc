import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb
from fbjax.basics.files import replacing
from tests.support import FIXTURES, UNEVEN_B, on_host, random_tree, shifted

TREE = dataclasses.replace(
    on_host(random_tree(0, UNEVEN_B, 2)),
    stage_names=("Mär", "2024-01", "=1+1"),
    variable_names=("stage", "007"),
)


def assert_same(a, b):
    assert (a.topology, a.stage_names, a.variable_names) == (
        b.topology,
        b.stage_names,
        b.variable_names,
    )
    for ours, theirs in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("x64", [False, True])
def test_reloads_bit_for_bit(tmp_path, dtype, x64):
    tree = jax.tree.map(lambda x: x.astype(dtype), TREE)
    with jax.enable_x64(x64):
        fb.save_tree(tree, tmp_path / "tree.json")
        assert_same(fb.load_tree(tmp_path / "tree.json"), tree)


def test_version_1_files_still_open():
    tree = fb.load_tree(FIXTURES / "tree-v1.json")
    assert tree.stage_names == ("May", "June") and tree.variable_names == ("wind", "sun")
    values, probs = on_host(tree).scenarios()
    assert values.tolist() == [[[1, 2], [5, 6]], [[3, 4], [7, 8]], [[3, 4], [9, 0.1]]]
    assert probs.tolist() == [0.25, 0.375, 0.375]
    results = fb.load_sweep(FIXTURES / "sweep-v1")
    assert results["status"].tolist() == ["ok", "failed"] and set(results["format_version"]) == {1}
    assert_allclose(results["nested_distance"][0], (2 * 0.36338023) ** 0.5, rtol=1e-5)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "tree.json"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(ValueError, match="NaN"):
        fb.save_tree(shifted(TREE, np.nan), target)
    assert target.read_text() == "old" and list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "cut off"),
        (lambda text: "[" * 10**6, "nests more than"),
        (lambda text: "[]", "lacks"),
        ({"version": 2}, "Upgrade fbjax"),
        ({"version": "1"}, "version"),
        ({"dtype": "object"}, "dtype"),
        ({"prob": None}, '"prob"'),
        ({"prob": [1, "0.25", 0.75, 1, 0.5, 0.5]}, '"prob"'),
        ({"prob": [1, 0.5, 0.75, 1, 0.5, 0.5]}, "sum to 1.25"),
        ({"value": [[0], [1, 2]]}, '"value"'),
        ({"value": [[float("nan")]] * 6}, '"value"'),
        ({"parent": [-1, 0, 0, 1, 2, 2.5]}, "whole numbers"),
        ({"stage_names": ["one"]}, "stage_names"),
    ],
)
def test_damaged_tree_files(tmp_path, change, message):
    text = (FIXTURES / "tree-v1.json").read_text()
    (tmp_path / "t.json").write_text(
        change(text) if callable(change) else json.dumps(json.loads(text) | change)
    )
    with pytest.raises(ValueError, match=message):
        fb.load_tree(tmp_path / "t.json")


def test_node_table_reads_back_and_names_stay_text(tmp_path):
    fb.save_table(fb.node_table(TREE), tmp_path / "nodes.csv")
    text = (tmp_path / "nodes.csv").read_text("utf-8")
    assert ",'=1+1," in text and ",'2024-01," in text and ",'007" in text and ",Mär," in text
    assert_same(fb.read_nodes(tmp_path / "nodes.csv"), TREE)
    assert_same(fb.read_nodes(fb.node_table(TREE)), TREE)


def test_tables_follow_their_ending_and_keep_a_named_index(tmp_path):
    fb.save_table(fb.node_table(TREE).set_index("name"), tmp_path / "nodes.tsv")
    assert (tmp_path / "nodes.tsv").read_text("utf-8-sig").startswith("name\tnode\t")
    assert_same(fb.read_nodes(tmp_path / "nodes.tsv"), TREE)
    with pytest.raises(ValueError, match="end the name in .csv"):
        fb.save_table(fb.node_table(TREE), tmp_path / "nodes.xlsx")


@pytest.mark.parametrize(
    "hand_over",
    [fb.node_table, fb.scenario_table, fb.MpiSppyAdapter, fb.plot_tree, fb.save_tree],
)
@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (shifted(TREE, np.nan), "NaN"),
        (dataclasses.replace(TREE, stage_names=("one",)), "3 texts"),
        (dataclasses.replace(TREE, variable_names=(1, 2)), "2 texts"),
        ("tree.json", "must be a Tree"),
    ],
)
def test_no_broken_tree_is_handed_over(tmp_path, hand_over, tree, message):
    with pytest.raises(ValueError, match=message):
        hand_over(tree, *[tmp_path / "t.json"] * (hand_over is fb.save_tree))


def test_scenario_table():
    table, (values, probs) = fb.scenario_table(TREE), TREE.scenarios()
    assert table["scenario"][2] == "ROOT_1_0_1"
    assert_array_equal(table["probability"], probs)
    assert_array_equal(table["007 2024-01"], values[:, 1, 1])


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    ("base", "root"), [(0, -1), (0, 0), (0, np.nan), (1, 0), (1, 1), (1, np.nan)]
)
@pytest.mark.parametrize("header", [False, True])
def test_other_programs_node_tables(tmp_path, absolute, base, root, header):
    nodes = fb.node_table(TREE)
    columns = {
        "PRED": np.append(root, nodes["parent"][1:] + base),
        "PROB": nodes["absolute_probability" if absolute else "probability"],
        "RAND1": nodes["007"],
    }
    pd.DataFrame(columns).to_csv(tmp_path / "nodes.csv", index=False, header=header)
    tree = fb.read_nodes(tmp_path / "nodes.csv")
    assert tree.topology == TREE.topology
    assert_allclose(tree.probs, TREE.probs)
    assert_array_equal(np.asarray(tree.values)[..., 0], TREE.values[..., 1])


def test_a_node_table_under_a_starred_comment(tmp_path):
    (tmp_path / "nodes.dat").write_text("* PRED PROB RAND1\n1 1.0 42.5\n1 0.2 39\n1 0.8 45.5\n")
    values, probs = on_host(fb.read_nodes(tmp_path / "nodes.dat")).scenarios()
    assert values.ravel().tolist() == [39, 45.5] and probs.tolist() == [0.2, 0.8]


def test_bad_node_tables():
    with pytest.raises(ValueError, match="children sum to 0.9"):
        fb.read_nodes(pd.DataFrame({"parent": [-1, 0, 0], "prob": [1, 0.5, 0.4], "x": [0, 1, 2]}))
    with pytest.raises(ValueError, match="line 3 is not a node"):
        fb.read_nodes(pd.DataFrame({"parent": [-1, 0, 7], "prob": [1, 0.5, 0.5], "x": [0, 1, 2]}))


def test_mpisppy_accepts_the_names_and_the_order():
    from mpisppy.utils import sputils

    adapter = fb.MpiSppyAdapter(TREE)
    theirs = sputils._ScenTree(adapter.all_nodenames, adapter.scenario_names)
    assert len(theirs.nonleaves) == 10
    for node in theirs.nonleaves:
        ours = [
            i
            for i, name in enumerate(adapter.scenario_names)
            if node.name in adapter.scenario(name).node_names
        ]
        assert ours == list(range(node.scenfirst, node.scenlast + 1))
    for branching in ([2, 3], [4]):
        regular = fb.MpiSppyAdapter(random_tree(0, fb.Topology(branching), 1))
        assert regular.all_nodenames == sputils.create_nodenames_from_branching_factors(branching)


def test_mpisppy_extensive_form_has_the_same_value():
    import pyomo.environ as pyo
    from mpisppy.utils import sputils

    tree = shifted(on_host(random_tree(1, UNEVEN_B, 1)), 2)
    adapter, price, kept, capacity = fb.MpiSppyAdapter(tree), [1.5, 3, 2], [0.9, 0.8, 0.7], 2.6

    def scenario(name):
        demand, model = adapter.scenario(name).values[:, 0], pyo.ConcreteModel()
        model.order, model.stock, model.short = (
            pyo.Var(range(3), within=pyo.NonNegativeReals) for _ in range(3)
        )
        model.rules = pyo.ConstraintList()
        for t in range(3):
            level = model.order[t] + (kept[t - 1] * model.stock[t - 1] if t else 0)
            model.rules.add(level - float(demand[t]) == model.stock[t] - model.short[t])
            model.rules.add(level <= capacity)
        costs = [model.order[t] + price[t] * model.short[t] for t in range(3)]
        model.cost = pyo.Objective(expr=sum(costs) - kept[2] * model.stock[2])
        settled = [[], *([model.stock[t], model.short[t]] for t in range(2))]
        adapter.attach(model, name, costs, [[model.order[t], *settled[t]] for t in range(3)])
        return model

    extensive = sputils.create_EF(adapter.scenario_names, scenario)
    pyo.SolverFactory("appsi_highs").solve(extensive)
    ours = fb.inventory.solve(fb.inventory.Problem(price, kept, capacity), tree)
    assert_allclose(-pyo.value(extensive.EF_Obj), ours.value, rtol=1e-8)
