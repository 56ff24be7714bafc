"""Shifts, trends, spikes, calendars and clocks. `scripts/benchmark backtests odd` runs more."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from pandas import offsets
from scipy.signal import lfilter
from statsmodels.tsa.holtwinters import Holt

import fbjax as fb
from fbjax.forecasting.forecaster import Forecaster
from fbjax.forecasting.seasons import Season, calendar_of
from fbjax.forecasting.source import read_series
from fbjax.forecasting.trends import HoltLevel
from fbjax.reading.times.timeline import stamp_names
from tests.forecasting.odd_series import EVENTS, judged


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def quantiles(series, stages, **options):
    """The 5%, 50% and 95% quantile of each stage of the first variable."""
    draws = np.asarray(fb.forecast(series, stages, **options).sample(0, 4000))
    return np.quantile(draws[..., 0], [0.05, 0.5, 0.95], axis=0).T


@pytest.mark.parametrize("event", EVENTS)
def test_a_forecast_is_near_the_naive_one_or_warns(event):
    ratio, warned = judged(event, 100, 0, 0)
    assert ratio <= 1.3 or warned
    assert not (warned and event in ("nothing", "trend of 1 for 1000"))


@pytest.mark.parametrize(
    "case",
    [
        ("shift of -15 for 2", 30, 0, 0),
        ("shift of -15 for 2", 100, 0.7, 2),
        ("shift of -15 for 5", 100, 0.7, 1),
        ("shift of -15 for 12", 100, 0.7, 0),
        ("trend of 1 for 25", 400, 0, 2),
    ],
    ids=str,
)
def test_a_weak_break_that_spoils_the_forecast_warns(case):
    assert judged(*case)[1]


@pytest.mark.parametrize("persistence", [0, 0.5])
def test_a_suspected_shift_has_its_age_and_size(persistence):
    series = 100 + 5 * lfilter([1], [1, -persistence], noise(600))
    series[-4:] = 100 + 5 * persistence ** np.arange(1, 5) * (series[-5] / 5 - 20)
    forecaster = Forecaster(
        series[:, None], ["x"], calendar_of(None, None, 600, 3), 3, 1, "gaussian"
    )
    assert not list(forecaster.suspected_shifts(series[:, None]))
    series[-4:] -= 5 * (3 if persistence else 2.2)
    rows, size = forecaster._tests[0].suspected_shift(series[:, None])
    assert rows == 4 and size == pytest.approx(-3 if persistence else -2.2, abs=0.25)


@pytest.mark.parametrize(("persistence", "model"), [(0.7, "gaussian"), (1, "changes")])
def test_few_ordinary_series_are_suspected_of_a_shift(persistence, model):
    def suspected(seed):
        values = lfilter([1], [1, -persistence], noise(150, seed))[:, None]
        forecaster = Forecaster(values, ["x"], calendar_of(None, None, 150, 3), 3, 1, model)
        return any(forecaster.suspected_shifts(values))

    assert sum(map(suspected, range(200))) <= 0.12 * 200


def test_few_sparse_counts_look_implausible():
    def warns(seed):
        values = np.random.default_rng(seed).poisson(0.2, (200, 1)).astype(float)
        forecaster = Forecaster(values, ["x"], calendar_of(None, None, 200, 3), 3, 1, "copula")
        forecaster.predict(values)
        return bool(forecaster.warnings)

    assert sum(map(warns, range(60))) <= 4


def test_a_break_is_given_in_the_series_units():
    with pytest.warns(UserWarning, match="too low by up to 2,"):
        fb.forecast(np.append(np.zeros(97), [2, 2, 2]), 3)


@pytest.mark.parametrize("unit", [1e-30, 1e19])
def test_units_beyond_float32(unit):
    series = unit * (100 + 5 * noise(200, 1))
    with jax.enable_x64(False), pytest.raises(ValueError, match="other units"):
        fb.forecast(series, 3)
    np.testing.assert_allclose(quantiles(series, 3)[-1] / unit, [92, 100, 108], atol=2)


@pytest.mark.parametrize(("new", "rows"), [(150, 7), (20, 7), (0, 10), (1000, 4)])
def test_a_new_level_is_followed(new, rows):
    series = np.append(100 + 5 * noise(400), new + 5 * noise(rows, 1) * (new > 0))
    with pytest.warns(UserWarning, match="rows of the series are implausible"):
        low, median, high = quantiles(series, 7)[0]
    assert low <= new <= high and abs(median - new) < 10


@pytest.mark.parametrize(("first", "slope"), [(10, 1), (500, -1), (-50, 0.5)])
def test_a_trend_goes_on(first, slope):
    low, median, high = quantiles(first + slope * np.arange(200) + 2 * noise(200), 14)[-1]
    assert median == pytest.approx(first + slope * 213, abs=1.5) and high - low < 10


@pytest.mark.parametrize("model", ["auto", "gaussian", "lognormal", "level"])
def test_one_wild_row_does_not_swing_the_forecast(model):
    series = 100 + 5 * np.asarray(fb.autoregression(300, 0.5).sample(0, 1), float).ravel()
    with warnings.catch_warnings(action="ignore"):
        for row in (-1, -2, -50):
            spiked = np.where(np.arange(300) == 300 + row, 1e4, series)
            low, median, high = quantiles(spiked, 3, model=model)[0]
            assert 85 < median < 120 and high - low < 30


def test_one_sale_leaves_the_forecast_mostly_zero():
    with pytest.warns(UserWarning, match="implausible"):
        assert not quantiles(np.append(np.zeros(59), 3), 3)[:, 1].any()


def test_the_level_is_holts():
    series = np.cumsum(np.cumsum(0.05 * noise(300)) + 0.3 * noise(300, 1)) + noise(300, 2)
    level = HoltLevel(series, Season([], np.arange(305)))
    gain, slope_gain, (first, slope, _) = level._gain, level._slope_gain, level._line
    start = {"initial_level": first + level._season.mean[0] - slope, "initial_trend": slope}
    theirs = Holt(series, initialization_method="known", **start).fit(
        gain, slope_gain / gain, optimized=False
    )
    assert 0 < slope_gain < gain < 1
    np.testing.assert_allclose(
        level.expected(series, np.arange(300, 305)[None])[0], theirs.forecast(5)
    )


@pytest.mark.parametrize("season", [None, "month"])
@pytest.mark.parametrize(("step", "day"), [("D", "first"), ("D", "last"), ("B", "first")])
def test_a_day_of_the_month(step, day, season):
    days = pd.date_range("2023-01-01", "2024-07-31", freq=step)
    special = ~days.to_period("M").duplicated(keep=day)
    ahead = np.flatnonzero(special)[-1]
    series = pd.Series(100 + 200 * special + 5 * noise(len(days)), days)[: ahead - 1]
    np.testing.assert_allclose(quantiles(series, 2, season=season)[:, 1], [100, 300], atol=12)


STEPS = ["SMS", "SME", "BME", "BMS", "BQE", "WOM-3FRI", "2W", "4W", "28D", "30D", "QS", "YE"]
STEPS += [
    offsets.CustomBusinessDay(weekmask=days)
    for days in ("Mon Wed Fri", "Tue Sat", "Sun Mon Tue Wed Thu")
]


@pytest.mark.parametrize("step", STEPS, ids=str)
@pytest.mark.parametrize("gaps", [False, True])
def test_calendars(step, gaps):
    times = pd.date_range("1965-01-01" if step == "YE" else "2015-01-01", periods=80, freq=step)
    series = pd.Series(noise(73), times[:73]).drop(times[[9, 40] * gaps])
    with warnings.catch_warnings(action="ignore"):
        names = fb.forecast(series, 7, model="gaussian").stage_names
    assert list(names) == times[73:].strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("end", ["2025-04-02 21:00", "2025-10-29 22:00"])
def test_the_sun_keeps_to_utc_and_a_load_to_the_clock(end, known):
    hours = pd.date_range(end=end, periods=1500, freq="h", tz="UTC")
    local = hours.tz_convert("Europe/Berlin")
    peaks = {"sun": hours.hour - 11, "load": local.hour - 18}
    frame = pd.DataFrame(
        {name: np.exp(-(x.to_numpy() ** 2) / 8) + 0.02 * noise(1500) for name, x in peaks.items()}
    )
    process = fb.forecast(
        frame.set_axis(local if known else local.tz_localize(None)), 24, model="gaussian"
    )
    found = [process.stage_names[t][-5:] for t in np.asarray(process.mean).argmax(0)]
    assert found == ["13:00" if "-04-" in end else "12:00", "18:00"]


@pytest.mark.parametrize(
    "end",
    [
        "2025-03-29 22:00",
        "2025-03-30 00:00",
        "2025-10-25 22:00",
        "2025-10-26 00:00",
        "2025-10-26 01:00",
    ],
)
def test_stages_follow_a_known_zone_across_a_change(end):
    hours = pd.date_range(
        pd.Timestamp(end) - pd.Timedelta(hours=699), periods=724, freq="h", tz="UTC"
    )
    local = hours.tz_convert("Europe/Berlin")
    load = pd.Series(5.0 * (local.hour == 18) + 0.1 * noise(724), local)
    process = fb.forecast(load[:700], 24, model="gaussian", season="day")
    assert [name[:16] for name in process.stage_names] == local[700:].strftime(
        "%Y-%m-%d %H:%M"
    ).tolist()
    assert len(set(process.stage_names)) == 24 and np.argmax(process.mean) == load[700:].argmax()


@pytest.mark.parametrize("every", ["hour", 4])
def test_a_repeated_hour_is_not_summed_twice(every):
    quarters = pd.date_range("2025-10-20", "2025-10-26 05:45", freq="15min", tz="Europe/Berlin")
    energy = pd.Series(1 + 0.001 * noise(len(quarters)), quarters)
    series, _ = read_series(energy, {"every": every, "aggregate": "sum"})
    np.testing.assert_allclose(series.values, 4, atol=0.02)


@pytest.mark.parametrize("rows", [4, 14, 28, 50])
def test_a_stop_ends_the_season_too(rows):
    days = pd.date_range("2020-01-01", periods=200)
    sales = (100 + 40 * (days.day_of_week > 4) + 5 * noise(200)) * (np.arange(200) < 200 - rows)
    with warnings.catch_warnings(action="ignore"):
        assert quantiles(pd.Series(sales, days), 7)[:, 1].max() < 3


@pytest.mark.parametrize(("unit", "count"), [("week", 52), ("quarter", 4)])
def test_a_year_and_its_numbered_parts(unit, count):
    years = np.repeat(range(2021 if unit == "week" else 2001, 2024), count)
    frame = pd.DataFrame(
        {"year": years, unit: np.arange(len(years)) % count + 1, "sales": noise(len(years))}
    )
    process = fb.forecast(frame, 1, model="gaussian")
    assert process.stage_names == ("2024-01-01",) and process.variable_names == ("sales",)


WEEK = 100 + np.array([0, 5, 10, 5, 20, 40, -30.0])[np.arange(204) % 7]


def daily(values):
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=len(values)))


@pytest.mark.parametrize("model", ["auto", "level"])
@pytest.mark.parametrize("rows", [1, 2])
def test_the_advice_for_a_lasting_change_works(rows, model):
    series = daily(WEEK[:200] + 5 * noise(200) + 60 * (np.arange(200) >= 200 - rows))
    with pytest.warns(UserWarning, match="will last, name the model 'changes'"):
        fb.forecast(series, 4, model=model)
    with pytest.warns(UserWarning, match="will not last, name a steady model, such as 'gaussian'"):
        lasting = quantiles(series, 4, model="changes")[:, 1]
    with pytest.warns(UserWarning, match="implausible"):
        passing = quantiles(series, 4, model="gaussian")[:, 1]
    np.testing.assert_allclose(lasting, WEEK[200:] + 60, atol=12)
    np.testing.assert_allclose(passing, WEEK[200:], atol=12)


@pytest.mark.parametrize("closed", [7, 14])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_season_returns_after_a_closure(closed, seed):
    sales = WEEK[:200] + 5 * noise(200, seed)
    sales[-closed - 5 : -5] = 0
    with pytest.warns(UserWarning, match="empty the cells of a past event"):
        np.testing.assert_allclose(quantiles(daily(sales), 4)[:, 1], WEEK[200:], atol=15)
    emptied = daily(np.where(sales == 0, np.nan, sales))
    np.testing.assert_allclose(quantiles(emptied, 4)[:, 1], WEEK[200:], atol=5)


def test_a_variable_that_starts_late():
    values = WEEK[:200, None] + 5 * noise((200, 2))
    values[:-49, 0] = np.nan
    np.testing.assert_allclose(quantiles(daily(values), 4)[:, 1], WEEK[200:], atol=10)
    values[:-9, 0] = np.nan
    with pytest.raises(ValueError, match="new has 9 values"):
        fb.forecast(daily(values).set_axis(["new", "old"], axis=1), 4)


def test_a_backtests_forecasts_may_start_from_zeros():
    values = np.append(np.zeros(100), 5)[:, None]
    with np.errstate(all="raise", under="ignore"):
        calendar = calendar_of(None, None, len(values), 3)
        forecaster = Forecaster(values[:-1], ["sales"], calendar, 3, None, "auto")
        assert not forecaster.predict(values[:-1]).quantiles(np.ones(1)).any()


def test_dekads_and_steps_of_36_hours():
    days = pd.date_range("2020-01-01", "2021-09-30")
    calendars = {
        "%Y-%m-%d": days[days.day.isin([1, 11, 21])],
        "%Y-%m-%d %H:%M": pd.date_range("2020-01-01", periods=63, freq="36h"),
    }
    for form, times in calendars.items():
        series, timeline = read_series(pd.Series(noise(57), times[:57]), {})
        assert series.dates.equals(times[:57])
        names = stamp_names(timeline.following(6), timeline.step)
        assert names == times[57:].strftime(form).tolist()
