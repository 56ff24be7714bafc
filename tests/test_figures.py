import importlib
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread

from experiments.__main__ import FIGURES


@pytest.mark.parametrize("figures", [(2, 7), pytest.param(FIGURES, marks=pytest.mark.slow)])
def test_a_quick_run_makes_the_figures(figures, tmp_path):
    assert all(importlib.import_module(f"experiments.fig{number:02}").make for number in FIGURES)
    options = [*map(str, figures), "--quick", "--out", tmp_path]
    command = [sys.executable, "-m", "experiments", *options]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    for number in figures:
        assert imread(tmp_path / f"fig{number:02}.png").std() > 0.01
        assert len(pd.read_csv(tmp_path / f"fig{number:02}.csv")) > 0
