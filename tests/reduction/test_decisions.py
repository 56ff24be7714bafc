"""Reduction that keeps means and costs."""

import numpy as np
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.cli import main


def skewed(seed, count=200):
    rng = np.random.default_rng(seed)
    values = np.exp(rng.normal(size=(count, 4, 3)).cumsum(1) / 2) * [1, 100, 0.01]
    return fb.Paths(values, rng.integers(0, 4, count))


def means(paths):
    return paths.weights @ paths.values.mean(1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{"select": True}, {"order": 1}, {"select": True, "keep": [3]}])
def test_means_are_kept_and_the_distance_is_a_close_bound(seed, options):
    paths = skewed(seed)
    few = fb.reduce_paths(paths, 7, means=True, scale="range", **options)
    assert_allclose(means(few), means(paths), rtol=1e-5)
    spans, order = np.ptp(paths.values[paths.weights > 0], axis=(0, 1)), options.get("order", 2)
    gaps = np.linalg.norm((paths.values[:, None] - few.values) / spans, axis=3)
    exact = ot.emd2(paths.weights, few.weights, (gaps**order).sum(2)) ** (1 / order)
    assert exact - 1e-9 <= float(few.distance) < 1.2 * exact and few.distance.kind == "upper bound"


@pytest.mark.parametrize("seed", range(4))
def test_costs_are_kept_with_each_plans_worst_path(seed):
    paths = skewed(seed)
    costs = np.stack([(paths.values[:, :, 0] - size).clip(0).sum(1) for size in (1, 5)], axis=1)
    few = fb.reduce_paths(paths, 10, means=True, costs=costs, scale="std")
    assert_allclose(few.weights @ costs[few.rows], paths.weights @ costs, rtol=1e-5)
    assert_allclose(means(few), means(paths), rtol=1e-5)
    assert set((costs * (paths.weights > 0)[:, None]).argmax(0)) <= set(few.rows)
    assert (few.values == paths.values[few.rows]).all() and len(set(few.rows)) == 10


def test_too_few_paths_and_lopsided_units_warn():
    with pytest.warns(UserWarning, match="2 paths cannot keep all 3 means"):
        fb.reduce_paths(skewed(0), 2, select=True, means=True, scale="std")
    with pytest.warns(UserWarning, match="variable 2 varies .* times as much as variable 3"):
        fb.reduce_paths(skewed(0), 4)
    with pytest.raises(ValueError, match="a row for each path"):
        fb.reduce_paths(skewed(0), 4, costs=[1, 2])


def test_new_paths_go_to_the_nearest_scenario():
    paths = skewed(0)
    few = fb.reduce_paths(paths, 6, scale="std")
    assert (few.assign(paths) == few.assignment).all()
    with pytest.raises(ValueError, match="4 stages of 3 variables"):
        few.assign(paths.values[:, :2])


def test_the_command_matches_costs_by_label(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2024-01-01", periods=50)
    table = pd.DataFrame(skewed(0, 50).values[..., 0], days, ["h1", "h2", "h3", "h4"])
    table.to_csv("days.csv", index_label="date")
    (cost := table.max(axis=1) ** 2)[::-1].rename("plan").to_csv("costs.csv", index_label="date")
    with pytest.raises(SystemExit, match="^0$"):
        main(
            ["reduce", "days.csv", "--scenarios=6", "--means", "--costs=costs.csv", "--out=few.csv"]
        )
    few = fb.read_paths("few.csv")
    assert few.weights @ few.values.max(1)[:, 0] ** 2 == pytest.approx(cost.mean(), rel=1e-5)
