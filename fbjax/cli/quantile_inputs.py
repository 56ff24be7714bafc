"""A command's input files: paths, another tool's quantiles, or a tree or a lattice."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import fbjax as fb
from fbjax.cli.options import ColumnOptions, DialectOptions, Modelling, Reading, numbers, option


@dataclasses.dataclass
class QuantileInput:
    correlation: float | None = option(
        "For a table of quantiles: one stage's error with the next's."
    )
    bounds: str | None = option("For a table of quantiles: the limits of a value, as 0,1 or 0,inf.")
    interval: float | None = option("For columns titled lower and upper: the percent between them.")

    def source(
        self, files: list[Path], reading: Reading, modelling: Modelling, cycle: int | None = None
    ) -> "tuple[fb.Process | fb.Paths, fb.Paths | None]":
        """Return what a command builds on, and the observed paths, if the files hold those."""
        if process := self.process(files, reading):
            modelling.model = "copula"
            return modelling.from_today(process), None
        paths = reading.read(files)
        if paths.values.shape[1] == cycle:
            from fbjax.lattices.cycles import append_next_round

            paths = append_next_round(paths)
        return modelling.from_today(modelling.fit(paths)), paths

    def process(self, files: list[Path], reading: ColumnOptions) -> "fb.GaussianCopula | None":
        """Read the files as a forecast's quantiles, or return None if they hold none."""
        import numpy as np

        from fbjax.reading.options import Dialect, Layout, read_options
        from fbjax.reading.quantile_tables import read_quantiles
        from fbjax.reading.tables.table import read_table

        layout, dialect = read_options(reading.options(), Layout, Dialect)
        if self.correlation is None:
            has_options = self.bounds is not None or self.interval is not None
            if has_options or _holds_quantiles(files[0], layout, dialect):
                raise ValueError(
                    "A table of quantiles does not say how one stage's error carries over to the "
                    "next. Pass --correlation, such as 0.8, or 0 for none. If its columns are "
                    "ordinary values, pick them with --columns."
                )
            return None
        if self.interval is not None and not 0 < self.interval < 100:
            raise ValueError(f"--interval is a percentage, such as 80, not {self.interval:g}.")
        # Prophet's own setting is a share.
        variables, share = [], self.interval and self.interval / (100 if self.interval >= 1 else 1)
        for file in files:
            table = read_table(file, dialect)
            found = read_quantiles(table, layout, share)
            variables += [(name or file.stem, own) for name, own in found.items()]
            for note in dict.fromkeys(table.notes):
                print(note)
        names, (first, *others) = zip(*variables, strict=True)
        for name, other in zip(names[1:], others, strict=True):
            alike = other.values.shape == first.values.shape
            alike &= other.stage_names == first.stage_names
            if not alike or not np.allclose(other.levels, first.levels):
                raise ValueError(f"{name} and {names[0]} need the same levels and the same stages.")
        bounds = numbers("--bounds", self.bounds or "-inf,inf", "two numbers, such as 0,1 or 0,inf")
        quantiles = np.stack([own.values for own in (first, *others)], axis=1)
        limits: Any = tuple(bounds)
        process = fb.GaussianCopula.from_quantiles(
            first.levels, quantiles, self.correlation, bounds=limits
        )
        levels = ", ".join(f"{100 * level:g}%" for level in first.levels)
        print(f"Read the quantiles at {levels} for {process.stages} stages of {', '.join(names)}.")
        if others:
            print("The variables count as independent of each other.")
        stage_names = first.stage_names and tuple(first.stage_names)
        return process._replace(variable_names=names, stage_names=stage_names)


def _holds_quantiles(file: Path, layout: Any, dialect: Any) -> bool:
    """Look for columns of quantiles. A pipe or a large file is no forecast, and is not read."""
    from fbjax.reading.quantile_titles import quantile_columns
    from fbjax.reading.tables.table import read_table

    if layout.columns or not file.is_file() or file.stat().st_size > 2**20 or file.suffix == ".npy":
        return False
    try:
        return bool(quantile_columns(read_table(file, dialect), layout))
    except ValueError:  # the reader that comes next gives advice with it
        return False


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():  # a pipe can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(2**16).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")


def _is_json(path: Path) -> bool:
    return _first_bytes(path).startswith(b"{") or path.suffix.lower() == ".json"


def holds_nodes(path: Path) -> bool:
    header = re.compile(rb"\b(?:parent|pred|predecessor|ancestor)\b|^TYPE\s+TREE", re.I | re.M)
    return _is_json(path) or bool(header.search(_first_bytes(path)[:2000]))


def load_nodes(path: Path, dialect: DialectOptions) -> "fb.Tree | fb.Lattice":
    """Load a tree or a lattice, whichever the file holds."""
    if b'"fbjax-lattice"' in _first_bytes(path):
        return fb.load_lattice(path)
    if _is_json(path) or not (path.is_file() or path.suffix):
        return fb.load_tree(path)
    options = {
        field.name: getattr(dialect, field.name) for field in dataclasses.fields(DialectOptions)
    }
    return fb.read_nodes(path, **options)
