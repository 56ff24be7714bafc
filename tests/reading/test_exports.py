"""Files in the layouts of public exports. Each holds its own row numbers, so a shift shows."""

import calendar
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fbjax as fb

HOURS = pd.date_range("2023-01-13", periods=72, freq="h")
HOUR = pd.Timedelta(hours=1)
COUNTED = np.arange(72) + 0.5


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "export.csv"
        file.write_text(content if isinstance(content, str) else content.to_csv(index=False))
        return fb.read_paths(file, **options)

    return read


def hour_ending(t):
    return f"{t:%m/%d/%Y} {t.hour + 1:02}:00"


def serial(t):
    return f"{(t - pd.Timestamp('1899-12-30')) / pd.Timedelta(days=1):.7f}"


STAMPS = {
    "interval": lambda t: {"MTU (CET)": f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}"},
    "ISO interval": lambda t: {"when": f"{t:%Y-%m-%dT%H:%MZ}/{t + HOUR:%Y-%m-%dT%H:%MZ}"},
    "24:00": lambda t: {"time": hour_ending(t)},
    "hour ending": lambda t: {"Interval End": f"{t + HOUR}"},
    "numbered hours": lambda t: {"Date": f"{t:%Y-%m-%d}", "Hour Ending": t.hour + 1},
    "date and time": lambda t: {"Datum": f"{t:%d.%m.%Y}", "von": f"{t:%H:%M}"},
    "start and end": lambda t: {"Start": f"{t}", "End": f"{t + HOUR}"},
    "twelve hours": lambda t: {"Date": f"{t:%b %d, %Y}", "Time": f"{t:%I:%M %p}"},
    "parts": lambda t: {"Year": t.year, "Month": t.month, "Day": t.day, "Period": t.hour + 1},
    "offset": lambda t: {"time": f"{t:%Y-%m-%dT%H:%M:%S}+01:00"},
    "zone": lambda t: {"time": f"{t} EST"},
    "compact": lambda t: {"time": f"{t:%Y%m%d%H}"},
    "serial": lambda t: {"time": serial(t)},
    "drift": lambda t: {"time": f"{t - pd.Timedelta(milliseconds=t.hour % 2)}"},
    "epoch": lambda t: {"timestamp": int(t.timestamp())},
}


@pytest.mark.parametrize("kind", STAMPS)
@pytest.mark.parametrize("cut", [{"period": "day"}, {"window": 24}], ids=["period", "window"])
def test_time_stamps(read, kind, cut):
    paths = read(pd.DataFrame(map(STAMPS[kind], HOURS)).assign(load=COUNTED), **cut)
    assert_array_equal(paths.values, COUNTED.reshape(3, 24, 1))
    assert paths.labels == ("2023-01-13", "2023-01-14", "2023-01-15")


@pytest.mark.parametrize("start", ["2023-03-25", "2023-10-28"])
@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M%z", None])
@pytest.mark.parametrize("cut", [{"period": "day"}, {"window": 24}], ids=["period", "window"])
def test_a_clock_change_shifts_no_later_day(read, start, spelling, cut):
    days = pd.date_range(start, periods=5)
    times = pd.date_range(days[0], days[-1], freq="h", tz="Europe/Berlin", inclusive="left")
    frame = pd.DataFrame({"time": times.strftime(spelling) if spelling else times})
    frame["load"] = times.hour + 0.5
    paths = read(frame, **cut) if spelling else fb.read_paths(frame, **cut)
    assert_array_equal(paths.values[..., 0], [np.arange(24) + 0.5] * 3)
    assert f"{days[1]:%Y-%m-%d}" in next(note for note in paths.notes if "clocks" in note)


def test_periods_and_compact_months(read):
    months = pd.period_range("2001-01", periods=72, freq="M")
    series = pd.Series(COUNTED, months, name="flow")
    written = pd.DataFrame({"": months.strftime("%Y%m"), "flow": COUNTED})
    for paths in (fb.read_paths(series, period="year"), read(written, period="year")):
        assert_array_equal(paths.values, COUNTED.reshape(6, 12, 1))


@pytest.mark.parametrize("period", ["month", "quarter", "year"])
def test_trading_days_are_cut_to_the_shortest_period(read, period):
    days = pd.bdate_range("2021-01-01", "2022-12-31").drop(["2021-07-05", "2022-02-21"])
    prices = pd.DataFrame({"Date": days, "Close": np.arange(len(days)) + 0.5})
    groups = prices.groupby(days.to_period(period[0].upper()))["Close"]
    expected = [group.to_numpy()[: groups.size().min()] for _, group in groups]
    assert_array_equal(read(prices, period=period).values[..., 0], expected)


def test_dated_tables(read):
    days = pd.date_range("2024-01-01", periods=6).strftime("%Y-%m-%d")
    numbers = COUNTED[:18].reshape(6, 3)

    def dated(*titles):
        return pd.DataFrame(numbers, days, titles).rename_axis("Date").reset_index()

    assert_array_equal(read(dated("H1", "H2", "H3")).values[..., 0], numbers)
    assert_array_equal(read(dated("00:00", "08:00", "16:00")).values[..., 0], numbers)
    assert_array_equal(read(dated("ens01", "ens02", "ens03")).values[..., 0], numbers.T)
    with pytest.raises(ValueError, match="do not look like stages"):
        read(dated("F", "T", "GE"))
    tickers = read(dated("F", "T", "GE"), window=3)
    assert tickers.variable_names == ("F", "T", "GE")
    assert_array_equal(tickers.values, numbers.reshape(2, 3, 3))


def test_identifiers_and_summaries_are_no_values(read):
    paths = read("name,store_id,W1,W2,Min,Max\na,507,1.5,2,1.5,2\nb,114,4,3.5,3.5,4\n")
    assert paths.values[..., 0].tolist() == [[1.5, 2], [4, 3.5]]
    series = pd.DataFrame({"time": HOURS, "PTID": 61757, "BID": COUNTED})
    assert read(series, period="day").variable_names == ("BID",)
    months = pd.DataFrame(COUNTED.reshape(6, 12), columns=calendar.month_abbr[1:])
    assert_array_equal(read(months.assign(DJF="***", MAM=1.5)).values[..., 0], months)


BODY = "".join(f"2024-01-0{day},{day}.5,{10 * day}\n" for day in range(1, 7))
SURROUNDINGS = {
    "comments": "# Provisional data, subject to revision\n#\n# 1, 2, 3\ndate,a,b\n" + BODY,
    "prose with a comma": "Made in 2024.\nFrom Ibbotson, Inc.\n\n,a,b\n" + BODY,
    "settings": "Source,Place,Zone\nNSRDB,123,-7\ndate,a,b\n" + BODY,
    "titles of groups": "Details,Values,\ndate,a,b\n" + BODY,
    "formats": "date,a,b\n20d,14n,14n\n" + BODY,
    "three header rows": "Price,a,b\nTicker,X,X\nDate,,\n" + BODY,
    "footer": "date,a,b\n" + BODY + "\nSource: a gauge\nRetrieved in 2024\n",
    "second table": "date,a,b\n" + BODY + "\nBy year\ndate,a,b\n2022-01-01,7,8\n2023-01-01,9,9\n",
}


@pytest.mark.parametrize("kind", SURROUNDINGS)
def test_surroundings_are_left_out_with_a_note(read, kind):
    paths = read(SURROUNDINGS[kind], window=3)
    assert paths.values.reshape(6, 2).tolist() == [[day + 0.5, 10 * day] for day in range(1, 7)]
    assert paths.variable_names == ("a", "b")
    assert any("Left out line" in note for note in paths.notes)


def test_the_note_on_a_second_table_says_how_to_read_it(read):
    note = next(n for n in read(SURROUNDINGS["second table"], window=3).notes if "second" in n)
    second = read(SURROUNDINGS["second table"], window=2, skip=re.search(r"--skip (\d+)", note)[1])
    assert second.values.tolist() == [[[7, 8], [9, 9]]]


def test_missing_values(read):
    table = "id,t1,t2\na,1.5,2\nb,{},3\nc,2.5,4\n"
    for code, options in [(".", {}), ("n/e", {}), ("M", {"missing": "M"})]:
        assert read(table.format(code), **options).labels == ("a", "c")
    with pytest.warns(UserWarning, match="--missing=-9999"):
        read(table.format(-9999))
    assert read(table.format("-9999.0"), missing=[-9999, "x"]).labels == ("a", "c")


def test_windows_may_overlap():
    paths = fb.read_paths(pd.DataFrame({"flow": COUNTED[:6]}), window=3, step=2)
    assert paths.values[..., 0].tolist() == [[0.5, 1.5, 2.5], [2.5, 3.5, 4.5]]
    assert any("overlap" in note for note in paths.notes)


REFUSED = {
    "dated variables": ("Date,Open,Close\n" + BODY, {}),
    "prices and volumes": (BODY.replace("\n", "0000\n"), {}),
    "no date": ("date,a,b\n" + BODY + "2024-02-31,1,2\n2024-03-01,1,2\n", {"window": 3}),
    "a repeated date": ("date,a,b\n" + BODY + BODY[-18:], {"window": 3}),
    "day or month": ("date,a\n01/02/2024,1.5\n01/03/2024,2.5\n", {"window": 2}),
    "a code": ("id,t1,t2\na,1.5,2\nb,Ice,3\nc,2.5,4\n", {}),
    "a mark": ("id;t1;t2\na;1,234;2,345\nb;3,456;4,567\n", {}),
    "one column": ("flow\n1,5\n2,5\n", {"window": 2}),
    "long periods": ("date,a,b\n" + BODY, {"period": "day"}),
}
FLAGS = {
    "day-first": {"day_first": True},
    "month-first": {"day_first": False},
    "period": {"period": "month"},
    "window": {"window": 2, "period": None},
}


@pytest.mark.parametrize("kind", REFUSED)
def test_the_advice_of_a_refusal_works(read, kind):
    content, options = REFUSED[kind]
    with pytest.raises(ValueError, match="--") as refusal:
        read(content, **options)
    advice = re.findall(r"--([a-z-]+)(?:[ =]('[^']+'|[\d-]+))?", str(refusal.value))
    followed = [
        {flag: value.strip("'")} if value else FLAGS[flag]
        for flag, value in advice
        if value or flag in FLAGS
    ]
    assert followed, refusal.value
    for given in followed:
        assert np.isfinite(read(content, **options | given).values).all()


CASES = Path(__file__).parents[3] / "shared" / "cases"


@pytest.mark.skipif(not CASES.exists(), reason="needs the folder of sample exports")
@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("ensemble.csv", {}, (3, 5, 1)),
        ("two_tables.csv", {"window": 12}, (2, 12, 3)),
        ("min_max.csv", {}, (3, 3, 1)),
        ("missing_code.txt", {"missing": -99.99}, (3, 4, 1)),
        ("ymd_period.csv", {"period": "day"}, (3, 24, 1)),
        ("clock_change.csv", {"period": "day"}, (2, 24, 1)),
        ("interval.csv", {"period": "day"}, (2, 24, 1)),
        ("hour_ending.csv", {"period": "day"}, (2, 24, 1)),
        ("date_and_time.csv", {"period": "day"}, (2, 24, 1)),
        ("trading_days.csv", {"period": "month"}, (3, 21, 1)),
        ("dot_missing.csv", {"period": "week"}, (2, 5, 1)),
        ("three_row_header.csv", {"window": 5}, (2, 5, 2)),
        ("gauge.rdb", {"period": "week", "columns": "flow"}, (2, 7, 1)),
        ("index_footer.txt", {}, (8, 12, 1)),
    ],
)
def test_sample_exports(name, options, shape):
    with warnings.catch_warnings(action="error"):
        assert fb.read_paths(CASES / name, **options).values.shape == shape


def test_an_impossible_date_in_three_columns_names_its_line():
    frame = pd.DataFrame({"year": 2023, "month": 2, "day": [27, 28, 29], "flow": [1.5, 2.5, 3.5]})
    with pytest.raises(ValueError, match="line 3: 2023, 2, 29 is no date.*--skip 3-3"):
        fb.read_paths(frame, window=1)
