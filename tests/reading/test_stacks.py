"""Stacked series, coarser stages, and advice that is tested by following it."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb

HOURS = pd.date_range("2023-01-13", periods=72, freq="h")
CASES = Path(__file__).parents[3] / "shared/cases"


def saved(tmp_path, content):
    file = tmp_path / "table.csv"
    file.write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return file


def following_advice(file, **options):
    """Reads with the flags that the error names first."""
    with pytest.raises(ValueError) as error:
        fb.read_paths(file, **options)
    words = shlex.split(re.search(r"(?:pass|with) ((?:--\w+ [\w,-]+ ?)+)", str(error.value))[1])
    flags = {k[2:]: v.strip(",") for k, v in zip(words[::2], words[1::2], strict=True)}
    lists = {k: flags[k].split(",") for k in ("by", "columns") if k in flags}
    return fb.read_paths(file, **options | flags | lists)


def stacked(zones=("N", "S", "W"), **more):
    frames = [
        pd.DataFrame({"time": HOURS, "zone": zone, "price": 100 * z + np.arange(72) + 0.5, **more})
        for z, zone in enumerate(zones)
    ]
    return pd.concat(frames, ignore_index=True)


@pytest.mark.parametrize("zones", [("N", "S", "W"), (7, 11, 12)])
@pytest.mark.parametrize("cut", [{"period": "day"}, {"window": 24}])
def test_stacked_series_become_variables_in_any_order_of_rows(tmp_path, zones, cut):
    paths = following_advice(saved(tmp_path, stacked(zones).sample(frac=1, random_state=0)), **cut)
    order = [paths.variable_names.index(str(zone)) for zone in zones]
    expected = np.arange(72).reshape(3, 24, 1) + np.array([0.5, 100.5, 200.5])
    assert_array_equal(paths.values[..., order], expected)


def test_columns_pick_among_series_and_their_variables():
    frame = stacked(load=2.0)
    paths = fb.read_paths(frame, by="zone", period="day", columns=["w", "N", "price"])
    assert paths.variable_names == ("W", "N") and paths.values[0, 0].tolist() == [200.5, 0.5]
    assert fb.read_paths(frame, by=2, period="day").variable_names[:2] == ("N price", "N load")
    with pytest.raises(ValueError, match="no column 'E'.*series are: N, S, W"):
        fb.read_paths(frame, by="zone", period="day", columns="E")


def test_a_series_that_starts_later_shifts_no_window():
    paths = fb.read_paths(stacked().drop(range(72, 77)), by="zone", window=24)
    assert paths.values[:, 0, :2].tolist() == [[24.5, 124.5], [48.5, 148.5]]


def test_long_and_wide_tables_stack_too(tmp_path):
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2, 3], ["x", "y"]])
    long = index.to_frame(name=["scenario", "stage", "item"]).assign(value=np.arange(12) + 0.5)
    paths = following_advice(saved(tmp_path, long))
    assert_array_equal(paths.values, np.arange(12).reshape(2, 3, 2) + 0.5)
    for form in ("{s} {y} {v}", "{y} {s} {v}"):
        rows = [form.format(s=s, y=y, v=f"{s}.5 {y}.5 7.5") for s in (4, 9) for y in (1990, 1991)]
        paths = following_advice(saved(tmp_path, "\n".join(rows)))
        assert paths.variable_names == ("4", "9") and paths.values[1, 1].tolist() == [1991.5] * 2


@pytest.mark.parametrize("aggregate", ["mean", "sum"])
def test_days_become_months_and_an_incomplete_one_is_noted(aggregate):
    days = pd.date_range("2018-12-20", "2021-01-10")
    series = pd.Series(np.random.default_rng(0).gamma(2, size=len(days)), days, name="flow")
    paths = fb.read_paths(series, every="month", aggregate=aggregate)
    expected = series["2019":"2020"].resample("MS").agg(aggregate).to_numpy().reshape(2, 12)
    assert_allclose(paths.values[..., 0], expected)
    assert paths.stage_names[1] == "Feb" and "2018-12, 2021-01" in " ".join(paths.notes)
    gap = fb.read_paths(series.drop(pd.Timestamp("2020-03-05")), every="month", aggregate=aggregate)
    assert gap.labels == ("2019",) and "2020-03" in " ".join(gap.notes)


def test_clock_changes_and_holidays_leave_a_period_whole():
    local = pd.date_range("2023-03-20", "2023-11-05 23:00", freq="h", tz="Europe/Berlin")
    sums = fb.read_paths(pd.Series(1.0, local), every="day", aggregate="sum").values
    assert sums.sum() == len(local) and (sums.min(), sums.max()) == (23, 25)
    days = pd.bdate_range("2019-01-02", "2020-12-31").drop(["2019-07-04", "2020-01-01"])
    counts = fb.read_paths(pd.Series(1.0, days), every="month", aggregate="sum").values
    assert counts.shape == (2, 12, 1) and counts.sum() == len(days)


def test_a_number_joins_the_stages_of_any_table():
    frame = pd.DataFrame(np.arange(10).reshape(2, 5) + 0.5, columns=[f"t{t}" for t in range(5)])
    paths = fb.read_paths(frame, every=2, aggregate="sum")
    assert paths.values[..., 0].tolist() == [[2, 6], [12, 16]] and "last 1" in paths.notes[1]
    with pytest.raises(ValueError, match="less than one row a hour"):
        fb.read_paths(pd.Series(1.0, pd.date_range("2020", periods=9)), every="hour")


def test_ranges_of_columns():
    frame = pd.DataFrame(
        [[1.5, 2.5, 3.5, 4.5]] * 2, columns=["Jan-21", "Feb-21", "Mar-21", "Apr-21"]
    )
    for columns in ("Feb-21-Apr-21", "2-4", "2-", ["2", "Mar-21 - 4"]):
        assert fb.read_paths(frame, columns=columns).stage_names == tuple(frame.columns[1:])
    with pytest.raises(ValueError, match="no column '4-2'"):
        fb.read_paths(frame, columns="4-2")


def test_stamps_that_end_their_intervals():
    ends = pd.Series(np.arange(72) + 0.5, HOURS + pd.Timedelta(hours=1))
    assert fb.read_paths(ends, period="day").values[:, 0, 0].tolist() == [0.5, 24.5, 48.5]
    for series, stamps, first in [(ends[3:], "end", 24.5), (ends, "start", 23.5)]:
        assert fb.read_paths(series, period="day", stamps=stamps).values[0, 0, 0] == first


@pytest.mark.parametrize(
    "text",
    [
        "Part,Jan,Feb,Mar\n17,1,2,3\n5,4,5,6\n9,7,8,9",
        "Store,Item,w1,w2,w3\n17,40,1,2,3\n5,80,4,5,6\n9,60,7,8,9",
        "8812034,1,2,3\n8800120,4,5,6\n8890011,7,8,9",
        "name,sold 1,sold 2,sold 3,share 1,share 2\na,1,2,3,0,1\nb,4,5,6,0,1\nc,7,8,9,0,1",
        "name,p1,q1,p2,q2,p3,q3\na,1,0,2,0,3,0\nb,4,0,5,0,6,0\nc,7,0,8,0,9,0",
    ],
)
def test_identifiers_and_second_blocks_are_no_stages(tmp_path, text):
    assert following_advice(saved(tmp_path, text)).values.ravel().tolist() == [*range(1, 10)]


@pytest.mark.parametrize("above", ['7,"A B",ZZ,-3.0\n', "Site,4410\n", "a,b\n" + "1,2012\n" * 12])
def test_lines_above_the_header_are_skipped_or_counted(tmp_path, above):
    file = saved(tmp_path, above + stacked("N", load=2.5).to_csv(index=False))
    try:
        paths = fb.read_paths(file, period="day")
    except ValueError:
        paths = following_advice(file, period="day")
    assert_array_equal(paths.values[..., 0].ravel(), np.arange(72) + 0.5)


def test_years_of_two_digits():
    years = pd.date_range("1950-01-13", "2020-01-13", freq=pd.DateOffset(years=1))
    frame = pd.DataFrame({"date": years.strftime("%m/%d/%y"), "flow": years.year + 0.5})
    assert fb.read_paths(frame, window=71).values.ravel().tolist() == frame.flow.tolist()
    with pytest.raises(ValueError, match="could begin with its year"):
        fb.read_paths(
            frame.assign(date=pd.date_range("2021", periods=71).strftime("%y-%m-%d")), window=2
        )


def test_a_side_column_that_costs_most_paths_is_named():
    frame = stacked("N", gust=np.where(np.arange(72) < 30, 1.5, np.nan))
    with pytest.warns(UserWarning, match=r"Only 1 of 3 paths.*gust \(2 paths\)"):
        fb.read_paths(frame, period="day")


def test_a_row_a_series():
    frame = pd.DataFrame(np.arange(42).reshape(3, 14), [*"abc"], [f"d_{t}" for t in range(14)])
    paths = fb.read_paths(frame, window=7, columns=["c", "a"])
    assert paths.variable_names == ("c", "a") and paths.values[1, 0].tolist() == [35, 7]


@pytest.mark.skipif(not CASES.is_dir(), reason="the example files are not beside this checkout")
@pytest.mark.parametrize(
    ("name", "options", "asks", "shape"),
    [
        ("article_numbers.csv", {}, True, (6, 4, 1)),
        ("two_blocks.csv", {}, True, (3, 4, 1)),
        ("ends_at_midnight.csv", {"period": "day"}, False, (3, 48, 2)),
        ("two_digit_years.csv", {}, False, (3, 5, 1)),
        ("station_year.txt", {}, True, (3, 12, 2)),
        ("stacked_zones.csv", {"period": "day"}, True, (3, 24, 2)),
        ("stacked_wide.csv", {}, True, (3, 4, 2)),
        ("hour_range.csv", {"period": "day"}, False, (3, 24, 2)),
        ("hour_range_spaces.csv", {"period": "day"}, False, (3, 24, 2)),
        ("short_date_titles.txt", {"period": "week"}, False, (3, 7, 2)),
        ("spaces_and_tabs.txt", {"period": "week"}, True, (3, 7, 2)),
        ("row_a_series.csv", {"window": 7}, False, (4, 7, 2)),
        ("station_line.csv", {"period": "day"}, True, (2, 24, 7)),
        ("key_value_line.csv", {"period": "day"}, True, (2, 24, 2)),
        ("small_table_first.csv", {"period": "day"}, True, (2, 24, 3)),
    ],
)
def test_example_files(name, options, asks, shape):
    read = following_advice if asks else fb.read_paths
    assert read(CASES / name, **options).values.shape == shape


def test_spreadsheet_days_under_a_title_of_their_own():
    frame = pd.DataFrame({"HourUTC": 45000 + np.arange(48) / 24, "price": np.arange(48) + 0.5})
    assert fb.read_paths(frame, window=24).variable_names == ("price",)
