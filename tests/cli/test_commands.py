import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import fbjax as fb
from fbjax.cli import forecast, main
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


def test_version(run):
    assert run("--version") == (0, f"fbjax {fb.__version__}\n")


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
        "copula",
        "energy score",
        "variance kept",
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
        ("quantize demand.csv --nodes 9 --scenarios 4", "--nodes"),
        ("quantize demand.csv --branching 2,2 --scale big", "--scale takes std"),
        ("quantize demand.csv --branching 2 --given 1,2", "at least one to plan"),
        ("quantize demand.csv --branching 2 --given 1 --model empirical", "--model copula"),
        ("sweep demand.csv --out x", "In the spec"),
    ],
)
def test_one_clear_message(run, command, message):
    code, _ = run(command)
    assert code.startswith("Error: ") and message in code and "\n" not in code


@pytest.mark.parametrize(
    ("option", "name"),
    [
        ("--node-table", "other.csv"),
        ("--scenario-table", "n.csv"),
        ("--out", "settings.json"),
        ("--plot", "data"),
    ],
)
def test_only_an_output_of_the_same_kind_is_replaced(run, option, name):
    build = "quantize demand.csv --branching 2,2 --method stagewise"
    Path("other.csv").write_text("scenario,probability,May\na,1,5\n")
    Path("settings.json").write_text('{"format": "mine"}')
    Path("data").write_text("1,2\n")
    assert run(f"{build} --node-table n.csv")[0] == 0
    before = Path(name).read_bytes()
    assert "add --force" in run(f"{build} {option} {name}")[0]
    assert Path(name).read_bytes() == before
    assert run(f"{build} {option} {name} --force")[0] == 0 and Path(name).read_bytes() != before
    assert run(f"{build} {option} {name}")[0] == 0


def test_decisions_replace_only_decisions(run):
    plan = "inventory --pattern constant --branching 2,2 --out"
    assert run("quantize demand.csv --branching 2,2 --node-table n.csv")[0] == 0
    assert run(f"{plan} p.csv")[0] == run(f"{plan} p.csv")[0] == 0
    for command in (f"{plan} n.csv", "quantize demand.csv --branching 2,2 --node-table p.csv"):
        assert "add --force" in run(command)[0]


@pytest.mark.parametrize("option", ["--out", "--node-table", "--plot"])
def test_a_folders_name_does_not_become_a_file(run, option):
    assert "names a folder" in run(f"quantize demand.csv --branching 2,2 {option} results/")[0]
    assert not Path("results").exists()


def test_the_fit_and_the_root_are_reported(run, capsys):
    code, output = run("quantize demand.csv --branching 2,2 --root 100 --out a.json")
    assert code == 0 and "Fitted the gaussian model to 200 paths, with correlations" in output
    assert fb.load_tree("a.json").root.tolist() == [100]
    run("quantize demand.csv --branching 2,2 --out b.json")
    with pytest.raises(SystemExit):
        main(["distance", "a.json", "b.json"])
    assert "Warning: The distance includes a gap of 100" in capsys.readouterr().err


@pytest.mark.slow
def test_a_cut_off_entry_in_the_cache_heals(tmp_path):
    fb.save_tree(example_2().cut(1), tmp_path / "a.json")
    variables = {name: value for name, value in os.environ.items() if "JAX" not in name}

    def distance():
        command = [sys.executable, "-m", "fbjax", "distance", "a.json", "a.json"]
        settings = variables | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert ": 0 (exact)" in done.stdout and "Warning" not in done.stderr

    distance()
    (entry,) = (tmp_path / "fbjax").glob("*by_sorting*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    distance()
    assert entry.stat().st_size > 1000


@pytest.mark.slow
def test_planning_from_today_on_a_copula(run):
    command = (
        "quantize demand.csv --model copula --method matched --nodes 8 --scale std --out t.json"
    )
    code, output = run(command, "--given", "93", "--fidelity-plot", "kept.png")
    tree = fb.load_tree("t.json")
    assert code == 0 and "at scale std" in output and " 100% " in output
    assert tree.stage_names == ("June",) and tree.topology.scenarios == 7 and tree.root == 93
    values, probs = tree.scenarios()
    assert abs(probs @ values[:, 0, 0] - 93) < 1 and imread("kept.png").std() > 0.01


def test_a_lossy_tree_names_the_remedy(run):
    assert "Use --method matched" in run("quantize demand.csv --branching 2,1")[1]


def test_lattice_writes_everything_and_replaces_its_own_files(run):
    command = "lattice demand.csv --nodes 5,7 --out l.json --msp l.lattice.json --plot l.png"
    for model in ("gaussian", "empirical"):
        code, output = run(
            command, "--model", model, "--node-table=n.csv", "--transition-table=t.csv"
        )
        assert code == 0 and "variance kept" in output
    assert fb.load_lattice("l.json").counts == (5, 7) and len(pd.read_csv("n.csv")) == 13
    assert imread("l.png").std() > 0.01 and ": 0 (exact)" in run("distance l.json l.json")[1]


def test_reduce_paths_and_trees(run):
    code, output = run(
        "reduce demand.csv --scenarios 6 --select --keep 7 --out few.csv --plot few.png"
    )
    few = fb.read_paths("few.csv")
    assert code == 0 and "Wasserstein distance" in output and imread("few.png").std() > 0.01
    assert len(few) == 6 and "7" in few.labels and few.weights.std() > 0
    fb.save_tree(example_2(), "large.json")
    code, output = run("reduce large.json --branching 2,2,1 --out small.json")
    assert (
        code == 0
        and "nested distance" in output
        and fb.load_tree("small.json").topology.scenarios == 4
    )
    assert "for paths" in run("reduce large.json --scenarios 3 --select")[0]


def test_read_shows_what_it_understood_without_jax(run):
    code = (
        "import sys\nfrom fbjax.cli import main\n"
        "try: main('read demand.csv --skip 3-4 --plot seen.png'.split())\n"
        "finally: print('jax' in sys.modules)"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "198 paths" in output and "June" in output and output.endswith("False\n")
    assert imread("seen.png").std() > 0.01


def test_a_lattice_with_a_cycle(run):
    years = pd.DataFrame(np.random.default_rng(0).normal([5, 9], size=(300, 2)), columns=["a", "b"])
    years.rename_axis("year").to_csv("years.csv")
    code, output = run("lattice years.csv --nodes 4 --cycle 2 --out lattice.json --plot cycle.png")
    assert code == 0 and "the last 2 repeat" in output
    assert fb.load_lattice("lattice.json").cycle == 2 and imread("cycle.png").std() > 0


def test_a_forecast_prints_each_warning_once(run, capsys, monkeypatch):
    monkeypatch.setattr(forecast, "_print_quantiles", lambda _: sys.exit(0))
    load = np.append(np.random.default_rng(0).normal(100, 5, 200), [160, 160])
    pd.DataFrame({"load": load}).to_csv("load.csv", index=False)
    with pytest.raises(SystemExit):
        main(["forecast", "load.csv", "--stages", "2", "--model", "gaussian"])
    printed = capsys.readouterr()
    (warning,) = (line for line in printed.err.splitlines() if line.startswith("Warning: "))
    assert "load" in printed.out and warning.removeprefix("Warning: ") not in printed.out
