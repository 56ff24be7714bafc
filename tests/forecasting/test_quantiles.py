"""Other tools' forecasts, and the command."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb
from fbjax.cli import main
from fbjax.reading.options import Dialect, Layout
from fbjax.reading.quantile_tables import read_quantiles
from fbjax.reading.tables.table import read_table

LEVELS = [0.1, 0.5, 0.9]
SKEWED = np.array([[2.0, 5, 9], [1, 5, 11], [0.5, 6, 14]])
from_quantiles = fb.GaussianCopula.from_quantiles


def test_normal_quantiles_give_the_normal_law_with_its_tails():
    mean, deviation = np.array([[1.0, 50], [2, 60], [3, 70]]), np.array([1.0, 10])
    table = mean[..., None] + deviation[:, None] * stats.norm.ppf(LEVELS)
    scores = (np.asarray(from_quantiles(LEVELS, table, 0.7).sample(0, 10**5)) - mean) / deviation
    assert_allclose(np.quantile(scores, 0.995, axis=0), 2.576, atol=0.06)
    expected = np.kron(0.7 ** abs(np.subtract.outer(range(3), range(3))), np.eye(2))
    assert_allclose(np.cov(scores.reshape(-1, 6).T), expected, atol=0.02)


def test_given_levels_and_bounds_hold():
    process = from_quantiles(LEVELS[::-1], SKEWED[:, ::-1], np.eye(3), bounds=(0, None))
    paths = np.asarray(process.sample(0, 10**5))[..., 0]
    assert_allclose(np.quantile(paths, LEVELS, axis=0).T, SKEWED, atol=0.15)
    assert paths.min() == 0 and paths.max() > 20


def test_crossed_quantiles_are_sorted_with_a_note():
    with pytest.warns(UserWarning, match="cross at 1 of the stages, first at stage 2"):
        process = from_quantiles(LEVELS, [[2, 5, 9], [5, 1, 11], [0.5, 6, 14]], 0)
    assert_allclose(process.quantiles, from_quantiles(LEVELS, SKEWED, 0).quantiles)
    assert "sorted" in process.notes[0]


def test_a_derivative_passes_through():
    def mean(shift):
        return from_quantiles(LEVELS, SKEWED + shift, 0.5).quantiles.mean()

    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("levels", "correlation", "bounds", "message"),
    [
        ([10, 50, 90], 0, (0, None), "between 0 and 1"),
        ([0.1, 0.9], 0, (0, None), r"shaped \(T, 2\)"),
        (LEVELS, 1.2, (0, None), "between -1 and 1"),
        (LEVELS, 0, (3, 1), "must not exceed"),
    ],
)
def test_bad_arguments(levels, correlation, bounds, message):
    with pytest.raises(ValueError, match=message):
        from_quantiles(levels, SKEWED, correlation, bounds=bounds)


@pytest.mark.parametrize(
    "titles",
    [
        ["P10", "P50", "P90"],
        [0.1, 0.5, 0.9],
        ["wind_q0.1", "wind_q0.5", "wind_q0.9"],
        ["10%", "median", "90%"],
        ["ETS-lo-80", "ETS-median", "ETS-hi-80"],
        ["P90", "P50", "P10"],  # as chances of being exceeded
    ],
)
def test_titles_of_levels(titles):
    frame = pd.DataFrame(SKEWED, pd.date_range("2024-05-01", periods=3), titles)[::-1]
    (found,) = read_quantiles(read_table(frame, Dialect()), Layout()).values()
    assert_allclose(found.levels, LEVELS)
    assert (found.values == SKEWED).all() and found.stage_names[0] == "2024-05-01"


def test_the_commands_read_a_table_of_quantiles(tmp_path):
    file, out = str(tmp_path / "wind.csv"), str(tmp_path / "tree.json")
    pd.DataFrame(SKEWED, columns=["P10", "P50", "P90"]).to_csv(file, index_label="hour")
    command = ["quantize", file, "--branching", "3,2,1", "--method", "stagewise", "--out", out]
    with pytest.raises(SystemExit, match="Pass --correlation"):
        main(command)
    with pytest.raises(SystemExit, match="^0$"):
        main(["forecast", *command[1:], "--correlation", "0.8", "--bounds", "0,inf"])
    tree = fb.load_tree(out)
    assert tree.variable_names == ("wind",) and tree.values.min() >= 0
    assert tree.probs[0, :3] @ tree.values[0, :3, 0] == pytest.approx(5.33, abs=0.05)


@pytest.mark.parametrize("more", [[], ["--lattice", "7"]])
def test_the_command_needs_only_the_stages(tmp_path, capsys, more):
    prices = 500 + np.random.default_rng(0).normal(size=300).cumsum()
    file, out, plot = (str(tmp_path / name) for name in ("price.csv", "out.json", "out.png"))
    pd.Series(prices, pd.date_range("2024", periods=300), name="price").to_csv(file)
    with pytest.raises(SystemExit, match="^0$"):
        main(["forecast", file, "--stages", "3", "--out", out, "--plot", plot, *more])
    built = (fb.load_lattice if more else fb.load_tree)(out)
    assert built.root[0] == pytest.approx(prices[-1]) and built.stage_names[0] == "2024-10-27"
    assert abs(built.values[0, :3] - prices[-1]).max() < 4
    assert "(chosen)" in capsys.readouterr().out and (tmp_path / "out.png").stat().st_size
