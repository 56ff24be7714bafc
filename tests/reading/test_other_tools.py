"""Other tools' files. Each question's advice is followed, and must give the right numbers."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import fbjax as fb
from fbjax.cli.options import ColumnOptions
from fbjax.cli.quantile_inputs import QuantileInput
from fbjax.forecasting.source import read_series

NUMBERS = np.random.default_rng(0).normal(50, 5, (30, 24)).round(2)
DAYS = pd.date_range("2025-03-01", periods=30)


def advice_of(read):
    """The options of each piece of advice, in the order given."""
    with pytest.raises(ValueError) as caught:
        read()
    found = re.findall(r"pass ((?:--\w+ [\w,-]+ ?)+)", str(caught.value))
    pieces = [dict(re.findall(r"--(\w+) ([\w,-]+)", piece)) for piece in found]
    return [
        {k: v.rstrip(",").split(",") if k == "columns" else v.rstrip(",") for k, v in x.items()}
        for x in pieces
    ]


@pytest.mark.parametrize(
    ("titles", "step"),
    [
        ([f"he{h:02}" for h in range(1, 25)], "h"),
        (range(24), "h"),
        ([f"{h}:00" for h in range(24)], "h"),
        ([f"P{k}" for k in range(1, 13)], "2h"),
    ],
)
def test_hours_across_a_row(tmp_path, titles, step):
    table = NUMBERS[:, : len(titles)]
    pd.DataFrame(table, DAYS.rename("date"), titles).to_csv(file := tmp_path / "prices.csv")
    joined, apart = (read_series(file, x)[0] for x in advice_of(lambda: fb.forecast(file, 2)))
    assert (
        joined.values.ravel().tolist() == table.ravel().tolist()
        and apart.values.shape == table.shape
    )
    assert joined.dates.equals(pd.date_range(DAYS[0], periods=table.size, freq=step))


def test_months_across_a_row(tmp_path):
    months = pd.date_range("1995", periods=360, freq="MS")
    frame = pd.DataFrame(
        NUMBERS[:, :12], pd.Index(range(1995, 2025), name="Year"), months[:12].strftime("%b")
    )
    frame.to_csv(file := tmp_path / "flows.csv")
    series = read_series(file, advice_of(lambda: fb.forecast(file, 2))[0])[0]
    assert series.dates.equals(months) and series.values.ravel().tolist() == frame.stack().tolist()


@pytest.mark.parametrize("count", [3, 24])
def test_a_row_a_product(tmp_path, count):
    months = pd.date_range("2021", periods=count, freq="MS")
    frame = pd.DataFrame(
        NUMBERS[:5, :count],
        pd.Index([4400103, 4400112, 4400127, 900, 77], name="Part"),
        months.strftime("%b-%y"),
    )
    frame.to_csv(file := tmp_path / "sales.csv")
    options = advice_of(lambda: fb.forecast(file, 2))[0]
    series = read_series(file, options | {"columns": ["4400127"]})[0]
    assert series.dates.equals(months) and series.values[:, 0].tolist() == frame.iloc[2].tolist()


@pytest.mark.parametrize(
    ("top", "times", "form"),
    [
        (
            "LAKE,,North,South\nREGION,,A,B\nYEAR,WEEK\n",
            lambda k: (2001 + k // 4, 1 + k % 4),
            "{},{},{},{}",
        ),
        ("", lambda k: (20250101 + k // 4, (k + 1) % 4), "{:16.7e}{:16.7e}{:16.7e}{:16.7e}"),
        ("a,b,c,d\n", lambda k: (739000 + k / 24, k), "{:.6f},{},{},{}"),
    ],
)
def test_columns_that_count_time(tmp_path, top, times, form):
    rows = [form.format(*times(k), *NUMBERS[k, :2]) for k in range(28)]
    (file := tmp_path / "export.txt").write_text(top + "\n".join(rows))
    series = read_series(file, advice_of(lambda: fb.forecast(file, 2))[0])[0]
    np.testing.assert_allclose(series.values, NUMBERS[:28, :2])


def test_numbered_sensors_and_running_totals_are_variables():
    frame = pd.DataFrame(
        {"cases": NUMBERS[:, 0].cumsum().round(), "T1": NUMBERS[:, 1], "T2": NUMBERS[:, 2]}
    )
    for source in (frame, frame.set_axis(DAYS), pd.DataFrame(NUMBERS[:, :14])):
        assert read_series(source, {})[0].values.shape == source.shape


@pytest.mark.parametrize("title", ["slot", "Koma"])
def test_numbered_parts_of_a_day(title):
    frame = pd.DataFrame(
        {"day": DAYS[:3].repeat(4), title: [1, 2, 3, 4] * 3, "price": NUMBERS[0, :12]}
    )
    assert (
        fb.read_paths(frame, period="day").values.tolist()
        == NUMBERS[0, :12].reshape(3, 4, 1).tolist()
    )


def test_an_ensembles_summaries_are_no_members():
    titles = [f"ensemble_{k:02}_cms" for k in range(5)] + ["control"]
    titles += ["flow_max_cms", "flow_75%_cms", "flow_avg_cms", "flow p10"]
    frame = pd.DataFrame(NUMBERS[:3, :10], DAYS[:3].rename("date"), titles)
    assert fb.read_paths(frame, stage=1).labels == tuple(titles[:6])


def quantiles_in(text, tmp_path, *flags):
    """The first variable's quantiles at 10%, 50% and 90%, and the stages' names."""
    (file := tmp_path / "forecast.csv").write_text(text.replace("|", "\n"))
    named = dict(zip((flag[2:] for flag in flags[::2]), flags[1::2], strict=True))
    interval = named.pop("interval", None)
    process = QuantileInput(0.8, None, interval and float(interval)).process(
        [file], ColumnOptions(**named)
    )
    return np.quantile(process.quantiles[:, 0], [0.1, 0.5, 0.9], axis=1).T, process.stage_names


ONE, TWO = "2025-03-01", "2025-03-02"
FORECASTS = {
    "Chronos": "item_id,timestamp,target_name,predictions,0.1,0.5,0.9|"
    f"A,{ONE},y,7,2,5,9|A,{TWO},y,7,3,6,11",
    "AutoGluon": f"item_id,timestamp,mean,0.1,0.5,0.9|A,{TWO},7,3,6,11|A,{ONE},7,2,5,9",
    "no times": "item,predictions,0.1,0.5,0.9|A,7,2,5,9|A,7,3,6,11",
    "statsforecast": "unique_id,ds,M,M-lo-80,M-hi-80|A,10,6,3,11|A,9,5,2,9",
    "TimeGPT": f"ds,TimeGPT,TimeGPT-q-10,TimeGPT-q-90|{ONE},5,2,9|{TWO},6,3,11",
    "Solcast": "pv_estimate,pv_estimate10,pv_estimate90,period_end,period|"
    f"5,2,9,{ONE}T11:00:00.0Z,PT30M|6,3,11,{ONE}T11:30:00.0Z,PT30M",
    "a point beside": "time,power,power_p10,power_p90|1,5,2,9|2,6,3,11",
    "R's forecast": ",Point Forecast,Lo 80,Hi 80|1,5,2,9|2,6,3,11",
    "thousandths": f"date,q025,q100,q500,q900,q975|{ONE},1,2,5,9,20|{TWO},1,3,6,11,20",
    "padded percent": f"date,p010,p050,p090|{ONE},2,5,9|{TWO},3,6,11",
    "underscores": f"date,q2_5,q0_1,q0_5,q0_9,q97_5|{ONE},1,2,5,9,20|{TWO},1,3,6,11,20",
    "a day of issue": f"forecast_date,horizon,q0.1,q0.5,q0.9|{ONE},10,3,6,11|{ONE},9,2,5,9",
    "and of target": "issued,target_date,q0.1,q0.5,q0.9|"
    f"2025-02-01,{TWO},3,6,11|2025-02-01,{ONE},2,5,9",
}
QUESTIONS = {
    "two items": "unique_id,ds,M,M-lo-80,M-hi-80|A,7,5,2,9|A,8,6,3,11|B,7,50,20,90|B,8,60,30,99",
    "items at other times": "unique_id,ds,M,M-lo-80,M-hi-80|"
    "A,7,5,2,9|A,8,6,3,11|B,3,50,20,90|B,4,60,30,99",
    "two models": "unique_id,ds,M,M-lo-80,M-hi-80,N,N-lo-80,N-hi-80|"
    "A,7,5,2,9,1,0,2|A,8,6,3,11,1,0,2",
    "Prophet": "ds,trend,yhat_lower,yhat_upper,trend_lower,trend_upper,yhat|"
    f"{ONE},4,2,9,4,4,5|{TWO},4,3,11,4,4,6",
}


@pytest.mark.parametrize("name", FORECASTS)
def test_forecasts_are_read(tmp_path, name):
    np.testing.assert_allclose(
        quantiles_in(FORECASTS[name], tmp_path)[0], [[2, 5, 9], [3, 6, 11]], atol=0.02
    )


@pytest.mark.parametrize("name", QUESTIONS)
def test_forecasts_are_read_as_advised(tmp_path, name):
    with pytest.raises(ValueError) as caught:
        quantiles_in(QUESTIONS[name], tmp_path)
    advice = re.search(r"--(?:by \w+|columns [\w,-]+|interval, such as \d+)", str(caught.value))[0]
    flags = shlex.split(advice.replace(", such as", "")) + ["--columns", "A"] * (
        "other times" in name
    )
    found = quantiles_in(QUESTIONS[name], tmp_path, *flags)[0]
    np.testing.assert_allclose(found, [[2, 5, 9], [3, 6, 11]], atol=0.02)


def test_a_batch_of_one_forecast_warns():
    with pytest.warns(UserWarning, match=r"pass quantiles\[0\]"):
        fb.GaussianCopula.from_quantiles([0.1, 0.9], np.sort(NUMBERS[None, :6, :2]), 0.5)


@pytest.mark.parametrize("title", ["period_end", "PeriodEnd"])
def test_ends_of_periods_across_a_change_of_the_clocks(tmp_path, title):
    ends = ["02:00:00+01:00", "02:30:00+02:00", "02:30:00+01:00"]
    rows = [f"2025-10-26T{end},{k},{k + 1},{k + 2}" for k, end in zip((2, 1, 3), ends, strict=True)]
    found, names = quantiles_in("|".join([f"{title},p10,p50,p90", *rows]), tmp_path)
    np.testing.assert_allclose(found[:, 1], [2, 3, 4], atol=0.02)
    assert names == tuple(f"2025-10-26 {time} UTC" for time in ("00:00", "00:30", "01:00"))


def test_the_advice_for_a_second_column_of_items_keeps_the_first(tmp_path):
    rows = [f"{i},{name},{day},2,5,9" for i in "AB" for name in "xy" for day in (ONE, TWO)]
    text = "|".join(["item_id,target_name,timestamp,0.1,0.5,0.9", *rows])
    (advice,) = advice_of(lambda: quantiles_in(text, tmp_path, "--by", "item_id"))
    assert quantiles_in(text, tmp_path, "--by", advice["by"])[1] == (ONE, TWO)


def test_skipping_the_header_of_quantiles_shows_how_to_keep_it(tmp_path):
    text = f"date,p10,p50,p90|2025-02-28,1,2,3|{ONE},2,5,9|{TWO},3,6,11"
    with pytest.raises(ValueError, match="has no header.*--skip 2-"):
        quantiles_in(text, tmp_path, "--skip", "2")
    assert quantiles_in(text, tmp_path, "--skip", "2-2")[1] == (ONE, TWO)


def test_quantiles_are_not_taken_for_a_series():
    frame = pd.DataFrame(np.sort(NUMBERS[:, :3]), DAYS, ["p10", "p50", "p90"])
    with pytest.raises(ValueError, match="from_quantiles"):
        fb.forecast(frame, 3)
    assert read_series(frame, {"columns": ["p10", "p90"]})[0].values.shape == (30, 2)
