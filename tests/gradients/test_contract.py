"""Every job, on every kind of process, under every transformation."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.gradients.grid import PROCESSES, gaussian, hidden, lognormal, mixture, worst_error

slow = pytest.mark.slow


def on_two_devices(*arguments):
    command = [sys.executable, "-m", "tests.gradients.transformations", *arguments]
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run(command, cwd=Path(__file__).parents[2], env=variables, check=True)


@slow(but="gaussian|lognormal|state_space")
@pytest.mark.parametrize("family", PROCESSES)
def test_every_cell_traces(family):
    on_two_devices("traces", family.__name__)


@pytest.mark.parametrize(
    ("process", "job"),
    [
        ("gaussian", "quasi-monte-carlo"),
        pytest.param("lognormal", "nested", marks=slow),
        pytest.param("hidden", "stagewise", marks=slow),
        pytest.param("plane", "distance at a cost", marks=slow),
    ],
)
def test_all_transformations_give_one_result(process, job):
    on_two_devices("runs", process, job)


@pytest.mark.parametrize(
    ("job", "family"),
    [
        ("stagewise", gaussian),
        pytest.param("own rule", lognormal, marks=slow),
        pytest.param("matched", mixture, marks=slow),
        pytest.param("matched lattice", lognormal, marks=slow),
        pytest.param("quasi-monte-carlo", hidden, marks=slow),
        pytest.param("scipy distance", gaussian, marks=slow),
    ],
)
def test_derivatives_match_differences(job, family):
    """`scripts/benchmark gradients` does this for every cell."""
    assert worst_error(job, family)[0] < 0.05


def test_a_closure_over_a_sharded_array_is_explained():
    on_two_devices("closure")
