"""Reading beside pandas, and its time and memory at a usual size and at ten times it."""

import itertools
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import header, in_fresh_process, once, row

import fbjax as fb


def measure(task: str, size: int, code: str) -> None:
    program = (
        "import time, fbjax as fb; fb.read_paths, fb.load_tree, fb.quantize\n"
        f"start = time.perf_counter(); {code}; print(time.perf_counter() - start)"
    )
    seconds, _, peak = in_fresh_process(program)
    row(task, f"{size:,}", float(seconds), peak)


def beside_pandas() -> None:
    header("clean CSV", "pandas s", "fbjax s", "ratio", "whole: pandas s", "fbjax s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "paths.csv")
        for shape, digits in itertools.product([(100_000, 24), (24, 10_000)], (4, 14)):
            walks = 100 + np.random.default_rng(0).normal(size=shape).cumsum(1).round(digits)
            pd.DataFrame(walks).rename_axis(index="path").add_prefix("t").to_csv(file)
            np.testing.assert_allclose(fb.read_paths(file).values[..., 0], walks, rtol=1e-15)
            # Taking turns spreads the machine's changes of speed over both.
            readers = [partial(read, file) for read in (pd.read_csv, fb.read_paths)]
            warm = np.median([[once(read)[1] for read in readers] for _ in range(15)], axis=0)
            programs = ["import pandas; pandas.read_csv", "import fbjax; fbjax.read_paths"]
            whole = [in_fresh_process(f"{program}({file!r})")[1] for program in programs]
            row(
                "{:,} by {:,}, {} decimals".format(*shape, digits),
                *warm,
                warm[1] / warm[0],
                *whole,
                whole[1] / whole[0],
            )


def large() -> None:
    header("task", "paths or scenarios", "s, without imports", "peak GB")
    with tempfile.TemporaryDirectory() as folder:
        wide, long, tree = (
            str(Path(folder) / name) for name in ("wide.csv", "long.csv", "tree.json")
        )
        for paths, stages in [(10_000, 5), (100_000, 6)]:
            walks = 100 + np.random.default_rng(0).normal(size=(paths, 24)).cumsum(1).round(4)
            frame = pd.DataFrame(walks).rename_axis(index="path", columns="stage")
            frame.to_csv(wide)
            frame.stack().rename("value").to_csv(long)
            fb.save_tree(fb.quantize(fb.random_walk(stages), [10] * stages, "stagewise"), tree)
            measure("read a wide CSV of 24 stages", paths, f"fb.read_paths({wide!r})")
            measure("read a long CSV of 24 stages", paths, f"fb.read_paths({long!r})")
            quantize = f"fb.quantize(fb.read_paths({wide!r}), [3] * 4 + [1] * 20)"
            measure("read and quantize, empirical", paths, quantize)
            measure("load a tree file", 10**stages, f"fb.load_tree({tree!r})")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["beside_pandas", "large"]:
        {"beside_pandas": beside_pandas, "large": large}[part]()
