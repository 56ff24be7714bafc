import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import fbjax as fb
from fbjax.cli import main
from tests.support import example_2


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demand = 100 + 5 * np.random.default_rng(0).normal(size=(200, 2)).cumsum(1)
    pd.DataFrame(demand, columns=["May", "June"]).rename_axis("id").to_csv("demand.csv")

    def run(command, *more):
        with pytest.raises(SystemExit) as stop:
            main([*command.split(), *map(str, more)])
        return stop.value.code, capsys.readouterr().out

    return run


def test_help_does_not_import_jax():
    code = (
        "import sys\nfrom fbjax.cli import main\ntry: main(['quantize', '--help'])\n"
        "finally: print('jax' in sys.modules)"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "--branching" in output and output.endswith("False\n")


def test_demo(run):
    code, output = run("demo")
    assert code == 0 and "0.419369" in output and "forward-backward" in output
    assert imread("fbjax-demo.png").std() > 0.01


def test_quantize_writes_everything(run):
    code, output = run(
        "quantize demand.csv --branching 2,2 --method stagewise --log-space --model "
        "lognormal --holdout 0.25 "
        "--out t.json --plot t.png --node-table n.csv --scenario-table s.csv"
    )
    assert code == 0
    for phrase in (
        "200 paths of 2 stages",
        "path distortion",
        "upper bound",
        "in log space",
        "empirical",
        "other 50",
    ):
        assert phrase in output
    tree = fb.load_tree("t.json")
    assert tree.stage_names == ("May", "June") and tree.variable_names == ("demand",)
    assert len(pd.read_csv("s.csv")) == 4 and imread("t.png").std() > 0.01
    assert ": 0 (exact)" in run("distance t.json n.csv")[1]


@pytest.mark.slow
def test_inflows(run, inflows):
    code, output = run(
        "quantize --model lognormal --branching 4,3,2,2,2,2,1,1,1,1,1,1 --out t.json", *inflows
    )
    assert code == 0 and "Left out 1983" in output
    assert fb.load_tree("t.json").values.shape == (12, 192, 4)


@pytest.mark.slow
def test_distance_with_bounds(run):
    fb.save_tree(example_2(), "a.json")
    fb.save_tree(example_2().clairvoyant(2), "b.json")
    code, output = run("distance a.json b.json --order 1 --bounds")
    assert code == 0 and "13.39081 (exact)" in output and "two-stage bound (11)" in output


def test_inventory(run):
    code, output = run(
        "inventory --pattern constant --branching 2,2,2 --method stagewise --plot p.png --out p.csv"
    )
    assert code == 0 and "Order today: 107.98" in output and "in closed form: 304." in output
    assert imread("p.png").std() > 0.01 and len(pd.read_csv("p.csv")) == 15
    code, output = run(
        "inventory demand.csv --model empirical --method stagewise --branching 2,2 --capacity 90"
    )
    assert code == 0 and "Order today: 90.00 of demand" in output


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("quantize absent.csv --branching 2,2", "No such file"),
        ("quantize demand.csv --branching 2,2,2", "3 stages but the process has 2"),
        ("quantize demand.csv --branching 2,x", "whole numbers"),
        ("quantize demand.csv", "--branching"),
        ("quantize demand.csv --branching 99999,99999", "too large"),
        ("quantize demand.csv --branching 2,2 --node-table demand.csv", "already an input"),
        ("quantize demand.csv --branching 2,2 --out no/t.json", "create the folder"),
        ("quantize demand.csv --branching 2,2 --plot t.doc", "end the name in"),
        ("quantize demand.csv --branching 2,2 --node-table n.xlsx", "end the name in .csv"),
        ("quantize demand.csv --branching 2,2 --holdout 25", "a share"),
        ("inventory --pattern rising --rapid-price 0.9", "must exceed"),
        ("inventory", "--pattern"),
        ("sweep demand.csv --out x", "In the spec"),
    ],
)
def test_one_clear_message(run, command, message):
    code, _ = run(command)
    assert code.startswith("Error: ") and message in code and "\n" not in code
