"""Reading observed paths from one or several sources."""

import dataclasses
import itertools
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fbjax.basics.arguments import warn
from fbjax.basics.types import Floats
from fbjax.processes.paths import Paths
from fbjax.reading.options import Dialect, Layout, read_options
from fbjax.reading.series import Series, series_of
from fbjax.reading.shapes.columns import index_columns
from fbjax.reading.shapes.cutting import cut_series
from fbjax.reading.shapes.layouts import Block, wide_or_long
from fbjax.reading.shapes.stacks import split_stacked, stacked_names
from fbjax.reading.tables.advice import with_advice
from fbjax.reading.tables.grids import is_array_file, read_array
from fbjax.reading.tables.numbers import is_number, warn_of_missing_code
from fbjax.reading.tables.table import Source, read_table
from fbjax.reading.times.coarsening import coarser_stages
from fbjax.reading.titles import LABELS, fold, label_key, some

_USUAL_PERIOD = {"hour": "day", "day": "week"}


def read_paths(*sources: Source, **options: Any) -> Paths:
    """Read paths from CSV, TSV, xlsx, Parquet or npy files, or from DataFrames.

    A source is a wide table (a row a path), a long one (a row a path and stage), a transposed one
    (a column a path), or one dated series. Several sources give several variables, and align by
    label. A path with a missing value is left out. `paths.notes` says what was read, left out and
    assumed.

    Options name columns by title or by position from 1.

    Keyword Args:
        columns: the stages of a wide table, or the variables of another, in order. A range is
            written "W0-W3" or "3-14". With `by`, it also picks among the series.
        by: the column, or columns, by which series are stacked. Each series becomes a variable.
        label: the column of path labels or dates, or "none".
        stage: the stage column of a long table, or of one with a column a path.
        weight: the column of path weights, or "none".
        period: cut a series by "year", "quarter", "month", "week" or "day".
        window: cut a series into paths of this many rows.
        step: start a window every so many rows. By default they do not overlap.
        every: join stages by "hour", "day", "week", "month", "quarter", "year" or a number.
        aggregate: whether a joined stage is the "mean", the default, or the "sum".
        stamps: whether times are the "start" or the "end" of their intervals.
        skip: leave out the first so many lines, or lines such as "1-3,80-".
        missing: a code, or a list of codes, for a missing value.
        delimiter, decimal, encoding, header, day_first, sheet: how the file is written. They are
            detected, and an ambiguous file raises an error that names the one to give.
    """
    if not sources:
        raise ValueError("read_paths needs at least one file or DataFrame.")
    layout, dialect = read_options(options, Layout, Dialect)
    if isinstance(layout.every, str) and not (layout.period or layout.window or layout.stage):
        layout = dataclasses.replace(layout, period=_USUAL_PERIOD.get(layout.every, "year"))
    found = [
        (source, block)
        for source in sources
        for block in with_advice(partial(_blocks, source, layout), source, dialect)
    ]
    paths = _combine([block for _, block in found], variable_names(found))
    warn_of_missing_code(paths.values)
    return paths


def _blocks(source: Source, layout: Layout, dialect: Dialect) -> list[Block]:
    if is_array_file(source):
        return [array_block(str(source), np.atleast_3d(read_array(source)), layout, dialect)]
    table = read_table(source, dialect)
    if layout.period or layout.window:
        return [cut_series(series_of(table, layout), layout)]
    if layout.by is None:
        return [_coarser(wide_or_long(table, layout), layout)]
    groups, layout = split_stacked(table, layout)
    blocks = [_coarser(wide_or_long(rows, layout), layout) for rows in groups.values()]
    names = iter(stacked_names(groups, [x.variable_names or x.values.shape[2] for x in blocks]))
    for block in blocks:
        block.variable_names = list(itertools.islice(names, block.values.shape[2]))
    return blocks


def array_block(name: str, values: np.ndarray, layout: Layout, dialect: Dialect) -> Block:
    """The paths of an array (n, T, D), which may be changed in place."""
    if dataclasses.replace(layout, every=None, aggregate=None) != Layout():
        raise ValueError(f"{name} holds bare numbers, so options for columns do not apply.")
    dialect.blank_codes(values)
    return _coarser(Block(name, values), layout)


def _coarser(block: Block, layout: Layout) -> Block:
    if isinstance(layout.every, str):
        raise ValueError(
            f"--every {layout.every} is for a dated series. For {block.name}, give the "
            "number of stages to join, such as --every 7."
        )
    if layout.every:
        block.values = coarser_stages(block.name, block.values, layout, block.notes)
        names = block.stage_names
        block.stage_names = names and names[:: layout.every][: block.values.shape[1]]
    return block


def variable_names(parts: Iterable[tuple[Source, Block | Series]]) -> list[str]:
    """Distinct names for the variables of all sources: their titles, or else their files' names."""
    names = []
    for source, part in parts:
        stem = Path(source).stem if isinstance(source, str | Path) else "value"
        dim = part.values.shape[-1]
        names += part.variable_names or [f"{stem} {d + 1}" if dim > 1 else stem for d in range(dim)]
    distinct = len(set(names)) == len(names)
    return names if distinct else [f"{name} {d + 1}" for d, name in enumerate(names)]


def _combine(blocks: list[Block], names: list[str]) -> Paths:
    """Align the blocks by path and stage, and keep the paths that are complete in all."""
    notes = list(dict.fromkeys(note for block in blocks for note in block.notes))
    labels, rows = _align_paths(blocks, notes)
    first = next((block for block in blocks if block.stage_names), blocks[0])
    parts, weights = [], None
    for block, index in zip(blocks, rows, strict=True):
        aligned = block.values if len(blocks) == 1 else block.values[index]
        aligned[index < 0] = np.nan
        parts.append(aligned[:, _align_stages(first, block, notes)])
    gaps = np.hstack([np.isnan(part).any(1) for part in parts])  # by path and variable

    def shown(which: np.ndarray) -> Iterable[str]:
        return (labels[i] if labels else f"path {i + 1}" for i in np.flatnonzero(which).tolist())

    keep = np.asarray(~gaps.any(1))
    if not keep.all():
        notes.append(f"Left out {some(shown(~keep))}: {_where_missing(blocks, names, gaps)}.")
    for block, index in zip(blocks, rows, strict=True):
        if block.weights is not None and keep.any():
            own = block.weights[index] / (block.weights[index][keep].sum() or 1)
            if weights is not None and not np.allclose(own[keep], weights[keep], atol=0):
                raise ValueError(f"{block.name} weights the paths differently. Use --weight none.")
            weights = own
    if 0 < 2 * keep.sum() < (~gaps).sum(0).max():
        where = _where_missing(blocks, names, gaps)
        warn(f"Only {keep.sum():,} of {len(keep):,} paths are left: {where}.")
    if weights is not None and (unweighted := keep & (weights == 0)).any():
        notes.append(f"Left out {some(shown(unweighted))}: the weight is 0.")
        keep &= ~unweighted
    if not keep.any():
        raise ValueError(
            f"No complete path is left. {' '.join(notes[-2:])} Choose full columns with --columns, "
            "or for a series a shorter --period or --window."
        )
    label_column = next((block.label_column for block in blocks if block.label_column), None)
    stage_column = next((block.stage_column for block in blocks if block.stage_column), None)
    summary = (
        f"Read {keep.sum():,} paths of {parts[0].shape[1]} stages; variables: {some(names)}; "
        f"label column: {label_column or 'none'}"
        + (f"; stage column: {stage_column}." if stage_column else ".")
    )
    values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    if not keep.all():
        values, labels = values[keep], labels and list(shown(keep))
    return Paths(
        values,
        None if weights is None else weights[keep],
        labels=labels and _unquoted(labels),
        stage_names=first.stage_names and _unquoted(first.stage_names),
        variable_names=_unquoted(names),
        notes=[summary, *notes],
    )


def _where_missing(blocks: list[Block], names: list[str], gaps: np.ndarray) -> str:
    """Name the files with gaps, and the variables or stages that cost the most paths."""
    dims = [block.values.shape[2] for block in blocks]
    files = some(dict.fromkeys(np.repeat([block.name for block in blocks], dims)[gaps.any(0)]))
    lost = gaps.sum(0)
    if len(names) == 1 and blocks[0].stage_names:
        names, lost = blocks[0].stage_names, np.isnan(blocks[0].values).sum((0, 2))
    if 2 * lost.min() >= lost.max():
        return f"values are missing in {files}"
    notable = max(lost.min(), lost.max() / 10)
    worst = [i for i in np.argsort(-lost, kind="stable") if lost[i] > notable]
    costs = some(f"{names[i]} ({lost[i]:,} paths)" for i in worst)
    return f"values are missing in {files}, in {costs}; --columns can pick the others"


def _unquoted(names: list[str]) -> list[str]:
    """Remove the mark by which `save_table` keeps a name as text."""
    if "'" not in "".join(names):
        return names
    return [name if name.endswith("'") else name.removeprefix("'") for name in names]


def _align_paths(
    blocks: list[Block], notes: list[str]
) -> tuple[list[str] | None, list[np.ndarray]]:
    """All labels, and each block's row for each of them, or -1."""
    if len(blocks) == 1:
        return blocks[0].labels, [np.arange(len(blocks[0].values))]
    if len(labelled := [block.labels for block in blocks if block.labels]) == len(blocks):
        spelled: dict[str, str] = {}
        for label in itertools.chain(*labelled):
            spelled.setdefault(label_key(label), label)
        places = [{label_key(label): row for row, label in enumerate(own)} for own in labelled]
        return list(spelled.values()), [np.array([p.get(x, -1) for x in spelled]) for p in places]
    if labelled or len({len(block.values) for block in blocks}) > 1:
        bare = next(block for block in blocks if not block.labels)
        raise ValueError(
            f"{bare.name} has no labels, so its paths cannot be matched with the other files'. Add "
            "a label column, or for files with equal rows in one order, pass --label none."
        )
    notes.append("The files have no labels, so their paths were matched by position.")
    return None, [np.arange(len(block.values)) for block in blocks]


def _align_stages(first: Block, block: Block, notes: list[str]) -> slice | list[int]:
    if (stages := block.values.shape[1]) != first.values.shape[1]:
        raise ValueError(
            f"{first.name} has {first.values.shape[1]} stages and {block.name} has {stages}. Pick "
            "the same ones with --columns."
        )
    ours, theirs = ([fold(name) for name in b.stage_names or []] for b in (first, block))
    if theirs and theirs != ours:
        if sorted(theirs) == sorted(ours) and len(set(ours)) == len(ours):
            return [theirs.index(name) for name in ours]
        if any(a != b and a in theirs for a, b in zip(ours, theirs, strict=True)):
            raise ValueError(
                f"{first.name} and {block.name} cover different stages: {some(ours)} and "
                f"{some(theirs)}. Pick the same ones with --columns."
            )
        notes.append(f"{block.name} names its stages differently; they were matched by position.")
    return slice(None)


def read_costs(source: Source, paths: Paths) -> Floats:
    """Read a row of costs for each path, (N, K). Rows are matched by label, or else by order."""
    table, wanted = read_table(source, Dialect()), [label_key(x) for x in paths.labels or []]
    texts = [table.text(i).map(label_key) for i in range(table.width)]
    labels = [i for i, text in enumerate(texts) if wanted and set(wanted) <= set(text)][:1]
    named = table.named(*LABELS) or [i for i in [0] if not is_number(texts[i]).any()]
    if wanted and named and not labels:
        absent = some(x for x in paths.labels or [] if label_key(x) not in set(texts[named[0]]))
        raise ValueError(f"{table.name} has no row for the paths {absent}. Use the paths' labels.")
    if labels and (again := texts[labels[0]].duplicated()).any():
        raise ValueError(f"{table.name}, line {again.idxmax()} repeats a path. Keep one.")
    others = {*labels, *named, *index_columns(table)}
    plans = [i for i in range(table.width) if i not in others and not table.holds_text(i)]
    if not plans or not (labels or len(table.cells) == len(paths)):
        raise ValueError(
            f"{table.name} has {len(table.cells):,} rows, and needs a row of costs for each of "
            f"the {len(paths):,} paths. Begin each with its path's label."
        )
    rows = pd.Index(texts[labels[0]]).get_indexer(wanted) if labels else slice(None)
    return table.numbers(plans)[rows]
