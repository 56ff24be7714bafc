"""The decision problems against known answers, and what matched trees achieve on them."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fbjax as fb
from examples import hydro_thermal


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts/benchmarks")
    return importlib.import_module


@pytest.fixture
def system(inflows):
    return hydro_thermal.read_system(inflows[0].parents[1])


def test_the_program_on_the_foreseen_years(benchmark_module, system, inflows):
    tree = benchmark_module("decisions").foreseen(fb.read_paths(*inflows).values)
    assert_allclose(hydro_thermal.program_of(system).solve(tree).value, 24_956_478, atol=1)


@pytest.mark.slow
def test_the_program_on_three_months(benchmark_module, system, inflows):
    tree = benchmark_module("decisions").three_months(fb.read_paths(*inflows).values)
    assert_allclose(hydro_thermal.program_of(system).solve(tree).value, 782_309.06, atol=0.02)


@pytest.mark.slow
def test_one_reservoir(benchmark_module, system, inflows):
    problem = benchmark_module("reservoir").Reservoir(system, fb.read_paths(*inflows))
    regret, error = problem.judge(fb.quantize(problem.process(), [3, 3, 2, 2, 2, 2], "matched"))
    assert 0 <= regret < 5e-4 and abs(error) < 0.04


def test_the_portfolio(benchmark_module):
    portfolio = benchmark_module("portfolio")
    searched = minimize(lambda w: portfolio.true_cost(np.append(w, 1 - w.sum())), np.full(4, 0.2))
    assert_allclose(portfolio.best_weights()[:4], searched.x, atol=1e-4)
    few, many = (fb.quantize(portfolio.process(), [b], "quasi-monte-carlo") for b in (3, 2048))
    assert portfolio.admits_arbitrage(few) and not portfolio.admits_arbitrage(many)
    assert_allclose(portfolio.judge(many), 0, atol=0.1)
