"""Forecasts of series whose true conditional law is known."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import fbjax as fb
from fbjax.forecasting.choice import LEVELS, crps, model_for_paths
from fbjax.forecasting.dependence import conditional_law
from tests.support import compilations


def autoregressive(rows, slope=0.8, seed=0):
    return signal.lfilter([1], [1, -slope], np.random.default_rng(seed).normal(size=rows))


def dated(values, frequency, start="2021-01-04"):
    return pd.DataFrame(values, pd.date_range(start, periods=len(values), freq=frequency))


def draws(process):
    return np.asarray(process.sample(0, 8000))


def sunshine(rows):
    height = np.sin(2 * np.pi * (np.arange(rows) % 24 - 6) / 24).round(9).clip(0)
    return height * stats.norm.cdf(autoregressive(rows, 0.95) / 3)


@pytest.mark.parametrize("missing", [0, 0.05])
def test_an_autoregression_gets_its_conditional_law(missing):
    series = autoregressive(4000)
    series[-1] = 4.0
    series[:-1][np.random.default_rng(1).random(3999) < missing] = np.nan
    process, ahead = fb.forecast(series, 4, model="gaussian"), np.arange(1, 5)
    assert_allclose(process.mean[:, 0], 4 * 0.8**ahead, atol=0.25)
    assert_allclose(np.diag(process.cov), (1 - 0.64**ahead) / 0.36, rtol=0.08)


def test_a_drifting_price_goes_on_from_its_last_value():
    prices = 20 * np.exp(np.random.default_rng(0).normal(0.003, 0.02, 800).cumsum())
    frame = dated(prices, "B").set_axis(["share"], axis=1)
    process = fb.forecast(frame, 5)
    logs = np.log(draws(process)[..., 0] / prices[-1])
    assert_allclose(logs.std(0), 0.02 * np.arange(1, 6) ** 0.5, rtol=0.1)
    assert_allclose(logs.mean(0), 0.003 * np.arange(1, 6), atol=0.006)
    assert process.stage_names[:2] == ("2024-01-29", "2024-01-30")  # after a Friday
    tree, chain = fb.quantize(process, [3, 2, 1, 1, 1], "matched"), fb.lattice(process, 9)
    assert tree.root == chain.root == prices[-1] and tree.variable_names == ("share",)


def test_changes_of_a_series_with_both_signs():
    walk = autoregressive(2000, 1.0)
    process = fb.forecast(walk, 3, model="returns")
    assert_allclose(process.mean[:, 0], walk[-1], atol=0.3)
    assert_allclose(process.cov, np.minimum.outer([1, 2, 3], [1, 2, 3]), rtol=0.12)


@pytest.mark.parametrize("days", [10, 90])
def test_a_season_with_gaps_and_an_end_at_noon(days):
    frame = dated(sunshine(24 * days + 13), "h")
    process = fb.forecast(frame.drop(frame.index[50:81]), 24)
    paths = draws(process)[..., 0]
    assert process.stage_names[0].endswith("13:00") and "31 have gaps" in process.notes[0]
    assert not paths[:, 5:18].any() and paths[:, [0, 23]].min() > 0 and paths.max() <= 1
    assert "can fall below 0" in str(process) and "90% intervals held" in str(process)


def test_a_week_within_hours_and_a_year_of_months():
    hours = np.arange(24 * 7 * 12 + 24 * 5)  # it ends on a Friday night
    load = 100 + 10 * np.sin(hours * np.pi / 12) - 30 * (hours // 24 % 7 > 4)
    saturday = draws(fb.forecast(dated(load + autoregressive(len(hours)), "h"), 24))
    assert saturday.mean() == pytest.approx(70, abs=1.5)
    profile = 50 + 20 * (np.arange(101) % 12 == 6) + autoregressive(101, 0)
    for process in fb.forecast(dated(profile, "ME"), 3), fb.forecast(profile, 3, season=12):
        assert_allclose(draws(process).mean(0)[:, 0], [50, 70, 50], atol=1.5)
    assert fb.forecast(dated(profile, "ME"), 2).stage_names == ("2029-06-30", "2029-07-31")


def test_variables_keep_their_own_models_their_correlation_and_a_lead():
    a, b, c = np.random.default_rng(0).normal(size=(3, 3000))
    a[-1] = 3
    series = np.stack([a, 0.8 * np.roll(a, 1) + 0.6 * b, (0.6 * a + 0.8 * c).clip(0)], axis=1)
    first = draws(fb.forecast(series, 2))[:, 0]
    assert first[:, 1].mean() == pytest.approx(2.4, abs=0.3)
    assert first[:, 1].std() == pytest.approx(0.6, abs=0.06)
    assert first[:, 2].min() == 0 and (first[:, 2] == 0).mean() == pytest.approx(0.5, abs=0.05)
    assert np.corrcoef(first.T)[0, 2] == pytest.approx(np.corrcoef(series.T)[0, 2], abs=0.08)


def test_a_dry_spell_is_as_likely_to_end_as_in_the_data():
    rain = (autoregressive(20_000, 0.9) - 1).clip(0)
    rain[-3:] = 0
    after_dry = np.convolve(rain, np.ones(3), "valid")[:-1] == 0
    wet = (draws(fb.forecast(rain, 1, model="copula")) > 0).mean()
    assert wet == pytest.approx((rain[3:][after_dry] > 0).mean(), abs=0.02)


def test_new_rows_compile_nothing():
    frame = dated(100 + autoregressive(400), "D")

    def plan(rows):
        return fb.quantize(fb.forecast(frame[:rows], 3, model="copula"), [3, 2, 1], "stagewise")

    plan(380)
    with compilations() as names:
        plan(391)
    assert not names


@pytest.mark.parametrize("factor", [1e-6, 1e8])
def test_units_do_not_matter_in_float32(factor):
    series = 50 + autoregressive(300)
    with jax.enable_x64(False):
        ours, plain = (draws(fb.forecast(series * x, 3)) for x in (factor, 1))
    assert_allclose(ours / factor, plain, rtol=1e-4)


def test_office_hours_and_a_change_of_the_clocks():
    times = pd.date_range("2023-03-06", "2023-11-03 23:00", freq="h", tz="Europe/Berlin")
    series = pd.Series(autoregressive(len(times)), times)
    assert fb.forecast(series, 1, model="gaussian").stage_names == ("2023-11-04 00:00",)
    office = series[(times.day_of_week < 5) & (times.hour >= 9) & (times.hour < 17)]
    assert fb.forecast(office, 9, model="gaussian").stage_names[::8] == (
        "2023-11-06 09:00",
        "2023-11-07 09:00",
    )


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (autoregressive(12), {}, "too short .12 rows. to forecast 6 stages"),
        (autoregressive(40), {"season": 24}, "too short for a season of 24"),
        (np.full(100, 3.0), {}, "constant at 3"),
        (np.append(autoregressive(99), np.nan), {}, r"last row .* is missing.*\(99\)"),
        (np.where(np.arange(200) % 2, autoregressive(200), np.nan), {}, "too many gaps"),
        (autoregressive(99), {"season": "day"}, "needs time stamps"),
        (autoregressive(99), {"model": "lognormal"}, "needs positive values"),
        (autoregressive(99), {"model": "return"}, "Did you mean 'returns'"),
        (np.ones((9, 9, 9)), {}, r"shaped \(N,\) or \(N, D\)"),
    ],
)
def test_bad_series(series, options, message):
    with pytest.raises(ValueError, match=message):
        fb.forecast(series, 6, **options)


def test_a_named_model_that_leaves_a_bound_warns():
    with pytest.warns(UserWarning, match="can fall below 0"):
        fb.forecast(sunshine(24 * 40), 24, season=24, model="gaussian")


def test_the_score_and_the_filter_against_closed_forms():
    score = crps(stats.norm.ppf(LEVELS)[:, None], np.zeros(1))
    assert score == pytest.approx((2**0.5 - 1) / np.pi**0.5, rel=0.01)
    ends = np.array([[1.0, -np.inf, np.nan], [1.0, 0, np.nan]])[..., None]
    mean, cov = conditional_law(np.array([[1, 0.6], [0.6, 1]]), *ends)
    assert_allclose(mean[:, 0], [0.6, -0.6 * (2 / np.pi) ** 0.5, 0], atol=1e-9)
    assert_allclose(cov[:, 0, 0], [0.64, 1 - 0.36 * 2 / np.pi, 1], atol=1e-9)


def test_auto_on_paths_finds_the_law_and_keeps_the_bounds():
    walks = np.random.default_rng(0).normal(size=(150, 6)).cumsum(1)
    assert model_for_paths(fb.Paths(walks))[0] == "gaussian"
    assert model_for_paths(fb.Paths(np.exp(walks / 2)))[0] == "lognormal"
    assert model_for_paths(fb.Paths(walks.clip(0), np.arange(150) + 1))[0] == "copula"
