"""A large table reads as the careful reader would read it, whatever its sample hides."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fbjax as fb
from fbjax.reading.tables import bulk, table

FRAME = pd.DataFrame(np.random.default_rng(0).uniform(-9, 2000, (400, 15)).round(3))
FRAME = FRAME.add_prefix("t").rename_axis("path")


def with_line(line):
    lines = FRAME.to_csv().splitlines()
    return "\n".join([*lines[:200], line, *lines[200:]])


CLEAN = {
    "plain": FRAME.to_csv(),
    "no header": FRAME.to_csv(header=False, index=False),
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "surroundings": "Flows\n\n" + FRAME.to_csv() + "\nSource: a gauge\n",
    "long": FRAME.rename_axis(columns="stage").stack().rename("flow").to_csv(),
    "a gap": with_line("900,NA" + ",1" * 14),
    "a summary column": FRAME.assign(Total=1.5).to_csv(),
}
HIDDEN = {
    "a total": with_line("Total" + ",1" * 15),
    "a second table": with_line("\n" + FRAME[:0].to_csv().strip()),
    "a word": with_line("900,x" + ",1" * 14),
    "infinity": with_line("900,inf" + ",1" * 14),
    "a short row": with_line("900,1,2"),
    "a long row": with_line("900" + ",1" * 16),
    "a comment": with_line("# checked"),
}


def outcome(file):
    try:
        paths = fb.read_paths(file)
    except ValueError as error:
        return re.search(r"line \d+|$", str(error))[0], None
    return (paths.labels, paths.stage_names, len(paths.notes) > 1), paths.values


@pytest.mark.parametrize("kind", CLEAN | HIDDEN)
def test_bulk_and_careful_reading_agree(tmp_path, monkeypatch, kind):
    file = tmp_path / "paths.csv"
    file.write_text((CLEAN | HIDDEN)[kind])
    monkeypatch.setattr(bulk, "SMALLEST_BULK", np.inf)
    careful = outcome(file)
    monkeypatch.setattr(bulk, "SMALLEST_BULK", 0)
    if kind in CLEAN:
        monkeypatch.delattr(table, "header_and_rows")  # so that falling back fails
    quick = outcome(file)
    assert quick[0] == careful[0]
    assert_array_equal(quick[1], careful[1])
