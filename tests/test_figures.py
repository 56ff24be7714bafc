import subprocess
import sys
from pathlib import Path

import pandas as pd
from matplotlib.image import imread

from experiments.__main__ import FIGURES


def test_quick_run_makes_every_figure(tmp_path):
    command = [sys.executable, "-m", "experiments", "--quick", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    for number in FIGURES:
        assert imread(tmp_path / f"fig{number:02}.png").std() > 0.01
        assert len(pd.read_csv(tmp_path / f"fig{number:02}.csv")) > 0
