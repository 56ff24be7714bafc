import itertools

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb

COSTS = {
    "stages": lambda gaps, order: (np.linalg.norm(gaps, axis=-1) ** order).sum(-1),
    "euclidean": lambda gaps, order: np.linalg.norm(gaps, axis=(-2, -1)) ** order,
    "max": lambda gaps, order: abs(gaps).max((-2, -1)) ** order,
}


def weighted_paths(count=14):
    rng = np.random.default_rng(count)
    labels = [f"2024-01-{day + 1:02}" for day in range(count)]
    return fb.Paths(
        1e6 + rng.normal(size=(count, 3, 2)).cumsum(1), rng.random(count), labels=labels
    )


def solar(days=200):
    rng = np.random.default_rng(0)
    sun = np.sin(np.linspace(-np.pi / 2, 3 * np.pi / 2, 12)).clip(0)
    return fb.Paths(sun * rng.beta(2, 1, (days, 1)) * rng.uniform(0.8, 1, (days, 12)))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("norm", COSTS)
def test_selection_is_optimal_and_free_points_are_closer(norm, order):
    paths = weighted_paths()
    costs = COSTS[norm](paths.values[:, None] - paths.values, order)
    best = min(
        paths.weights @ costs[:, rows].min(1) for rows in itertools.combinations(range(14), 3)
    )
    real, free = (
        fb.reduce_paths(paths, 3, select=s, order=order, norm=norm) for s in (True, False)
    )
    assert_allclose(float(real.distance) ** order, best, rtol=1e-9)
    assert real.labels == tuple(paths.labels[row] for row in real.rows)
    assert_array_equal(real.values, paths.values[real.rows])
    transport = ot.emd2(
        paths.weights, free.weights, COSTS[norm](paths.values[:, None] - free.values, order)
    )
    assert_allclose(float(free.distance) ** order, transport, rtol=1e-7)
    assert transport < best and (free.rows == -1).all()
    assert_allclose(np.bincount(free.assignment, paths.weights), free.weights)


def test_heitsch_and_roemischs_ternary_tree():
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=6))) * (0.7, 0.9, 1.2, 1.5, 2.6, 3.3)
    few = fb.reduce_paths(steps.cumsum(1), 162, select=True, order=1, norm="max")
    assert 0.7 * (1 - 162 / 729) - 1e-9 <= float(few.distance) <= 0.5521  # FasterPAM's


@pytest.mark.parametrize("select", [True, False])
def test_named_paths_stay_and_a_tolerance_is_met(select):
    paths = weighted_paths(30)
    few = fb.reduce_paths(paths, 4, select=select, keep=["2024-01-07", 2], scale=[1, 5])
    assert len(few) == 4 and {6, 2} <= set(few.rows)
    assert_array_equal(few.values[few.labels.index("2024-01-07")], paths.values[6])
    close = fb.reduce_paths(paths, tolerance=1.5, select=select)
    fewer = fb.reduce_paths(paths, len(close) - 2, select=select)
    assert float(close.distance) <= 1.5 < float(fewer.distance)


@pytest.mark.parametrize("select", [True, False])
def test_duplicates_zero_weights_and_a_single_path(select):
    paths = fb.Paths([[0, 1], [0, 1], [5, 5], [-0.0, 1], [1e9, 0], [7, 7]], [1, 1, 2, 1, 0, 5])
    few = fb.reduce_paths(paths, 5, select=select)
    assert few.values[..., 0].tolist() == [[7, 7], [0, 1], [5, 5]] and float(few.distance) == 0
    assert_allclose(few.weights, [0.5, 0.3, 0.2])
    assert "only 3 distinct" in few.notes[1] and few.assignment[:4].tolist() == [1, 1, 2, 1]
    assert len(fb.reduce_paths([[3.0, 4.0]], 2, select=select)) == 1
    assert fb.reduce_paths(paths, 2, select=select).values.max() <= 7
    assert fb.Gaussian.fit(paths).mean.max() < 7


def test_many_paths_need_no_matrix(monkeypatch):
    paths = np.random.default_rng(0).normal(size=(1500, 2))
    whole = fb.reduce_paths(paths, 8, select=True)
    monkeypatch.setattr("fbjax.reduction.selection.MATRIX_PATHS", 200)
    assert float(fb.reduce_paths(paths, 8, select=True).distance) < 1.03 * float(whole.distance)
    assert len(set(fb.reduce_paths(paths, 100, select=True).rows)) == 100


@pytest.mark.parametrize("dim", [1, 2])
def test_the_table_reads_back(tmp_path, dim):
    paths = weighted_paths()
    paths = fb.Paths(
        paths.values[..., :dim],
        paths.weights,
        labels=paths.labels,
        stage_names=["9:00", "10:00", "noon"],
    )
    few = fb.reduce_paths(paths, 4, select=True)
    fb.save_table(fb.scenario_table(few), tmp_path / "few.csv")
    back = fb.read_paths(tmp_path / "few.csv")
    assert back.labels == few.labels and back.stage_names == few.stage_names
    assert_array_equal(back.values, few.values)
    assert_allclose(back.weights, few.weights)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a count"),
        ({"count": 0}, "at least 1"),
        ({"tolerance": -1}, "at least 0"),
        ({"count": 1, "keep": [0, 1]}, "2 paths must stay"),
        ({"count": 2, "keep": "peak"}, "No path has the label"),
        ({"count": 2, "norm": "sup"}, "Unknown norm"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fb.reduce_paths(weighted_paths(), **options)


def test_branching_is_postponed_to_the_first_stage_that_differs():
    with pytest.warns(UserWarning, match="Stages 1 to 3 cannot tell.*stage 4.*reduce_paths"):
        tree = fb.quantize(solar(), [4] + [1] * 11)
    assert tree.topology.branching == [1, 1, 1, 4] + [1] * 8


@pytest.mark.filterwarnings("ignore:.*fewer than 5 paths")
def test_a_budget_branches_where_the_paths_spread():
    rng = np.random.default_rng(0)
    wild = rng.random(2000) < 0.5
    values = np.column_stack(
        [0 * wild, 10.0 * wild, rng.normal(size=2000) * (0.1 + 5 * wild), 0 * wild]
    )
    tree = fb.quantize(fb.Paths(values), fb.Budget(scenarios=8))
    assert tree.topology.branching == [1, 2, [1, 7], 1]
