import os
import signal
import subprocess
import sys
import tomllib

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.sweeps import programs
from fbjax.sweeps.programs import instance
from fbjax.sweeps.spec import Case, read_spec

SPEC = """
draws = 7
batch = 2
metrics = ["nested_distance"]
[grid]
stages = 2
method = ["monte-carlo", "stagewise"]
[random]
correlation = { uniform = [0, 0.9] }
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "spec.toml"
    path.write_text(SPEC)
    return path


@pytest.fixture(scope="module")
def expected(spec):
    return fb.sweep(spec, spec.parent / "one")


def start(spec, out, *options, devices=1):
    command = [sys.executable, "-m", "fbjax", "sweep", spec, "--out", out, *options]
    return subprocess.Popen(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)})


def test_results_are_those_of_direct_calls(expected):
    assert len(expected) == 14 and set(expected["status"]) == {"ok"}
    assert {"seed", "dtype", "device", "jax_version", "format_version"} <= set(expected)
    row = expected.iloc[5]
    drawn = instance(Case(*row[list(Case._fields)]), "float64")
    process = fb.Gaussian(drawn.mean, drawn.cov)
    direct = fb.nested_distance(process, fb.quantize(process, [2, 2], "stagewise"))
    assert_allclose(row["nested_distance"], direct.value, rtol=1e-5)


@pytest.mark.slow
def test_four_devices_give_the_same_table(spec, expected, tmp_path):
    assert start(spec, tmp_path, devices=4).wait(300) == 0
    pd.testing.assert_frame_equal(fb.load_sweep(tmp_path), expected, check_exact=True)


def test_a_killed_sweep_resumes(spec, expected, tmp_path):
    code = (
        "import os, sys, fbjax; fbjax.sweep(*sys.argv[1:], progress=lambda n, _: n > 4 "
        "and os.kill(os.getpid(), 9))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code, spec, tmp_path]).returncode == -signal.SIGKILL
    )
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('[{"case": 13, "stat')
    counts = []
    resumed = fb.sweep(spec, tmp_path, progress=lambda done, _: counts.append(done))
    assert counts[0] == 6 and counts[-1] == 14
    pd.testing.assert_frame_equal(resumed, expected, check_exact=True)
    assert len(pd.read_csv(tmp_path / "results.csv")) == 14


def test_each_shape_compiles_once(tmp_path, caplog):
    grid = {
        "stages": 1,
        "branching": [6, 7],
        "method": "stagewise",
        "scale": [1, 2, 3],
        "seed": [0, 1, 2],
    }
    programs.batched.cache_clear()
    with jax.log_compiles():
        fb.sweep({"grid": grid, "batch": 2, "metrics": ["nested_distance"]}, tmp_path)
    compiled = [r.getMessage() for r in caplog.records if r.getMessage().startswith("Compiling")]
    assert [sum(name in line for line in compiled) for name in ("build_case", "score_case")] == [
        2,
        2,
    ]


def test_cases_one_by_one_need_no_program_and_agree_with_a_batch(expected, tmp_path, monkeypatch):
    monkeypatch.delattr(programs, "batched")
    table = fb.sweep(tomllib.loads(SPEC) | {"batch": 1}, tmp_path)
    pd.testing.assert_frame_equal(table, expected, rtol=1e-5)


@pytest.mark.parametrize("batch", [1, 2])
def test_failed_cases_are_recorded_and_the_rest_go_on(tmp_path, batch):
    grid = {"stages": 2, "method": "stagewise", "correlation": [0.5, 2], "branching": [2, 10**6]}
    with pytest.warns(UserWarning, match="3 of 4 cases failed"):
        table = fb.sweep({"grid": grid, "batch": batch, "metrics": ["nested_distance"]}, tmp_path)
    assert table["status"].tolist() == ["ok", "failed", "failed", "failed"]
    assert "semi-definite" in table["error"][1] and "too large" in table["error"][2]


def test_a_changed_spec_never_reuses_results(spec, expected):
    with pytest.raises(ValueError, match="another spec"):
        fb.sweep({"grid": {"stages": 2}}, spec.parent / "one")
    pd.testing.assert_frame_equal(fb.load_sweep(spec.parent / "one"), expected)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"gird": {}}, "Did you mean 'grid'"),
        ({"grid": {"corelation": 0.5}}, "Did you mean 'correlation'"),
        ({"grid": {"method": "nestd"}}, "Did you mean 'nested'"),
        ({"random": {"scale": {"unifrom": [0, 1]}}}, "Did you mean 'uniform'"),
        ({"grid": {"dim": 1.5}}, "whole number"),
        ({"grid": {"dim": []}}, "empty"),
        ({"dim": 2}, r"under \[grid\]"),
        ({"draws": 10**6, "grid": {"seed": {"integers": [0, 999]}}}, "number of cases"),
    ],
)
def test_bad_specs(fields, message):
    with pytest.raises(ValueError, match=message):
        read_spec(fields)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on mappings is Linux's")
def test_compiled_code_is_released_when_mappings_run_short():
    code = """
import pathlib, jax
from fbjax.sweeps import programs
count = lambda: len(open("/proc/self/maps").readlines())
mesh = jax.sharding.Mesh(jax.devices()[:1], ("cases",))
kept = [programs.batched(mesh, jax.numpy.add, i) for i in range(20)]
[f(jax.numpy.ones(2)).block_until_ready() for f in kept]
before = count()
programs.release_compiled_code()
assert count() > before - 40
pathlib.Path.read_text = lambda _: str(before)
programs.release_compiled_code()
assert count() <= before - 40, (before, count())
"""
    subprocess.run([sys.executable, "-c", code], check=True)
