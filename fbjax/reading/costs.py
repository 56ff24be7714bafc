"""A table of costs: a row a path, and a column a plan."""

import numpy as np

from fbjax.basics.types import Floats
from fbjax.processes.paths import Paths
from fbjax.reading.columns import index_columns
from fbjax.reading.numbers import is_number
from fbjax.reading.options import Dialect
from fbjax.reading.table import Source, read_table
from fbjax.reading.titles import LABELS, label_key, some


def read_costs(source: Source, paths: Paths) -> Floats:
    """(N, K). Rows are matched by a first column of labels, or without one by their order."""
    table = read_table(source, Dialect())
    keys, wanted = table.text(0).map(label_key), [label_key(x) for x in paths.labels or []]
    known = bool(wanted) and table.width > 1 and set(wanted) <= set(keys)
    titled = 0 in (*table.named(*LABELS), *index_columns(table))
    labelled = known or titled or not is_number(table.text(0)).all()
    if labelled and wanted and not index_columns(table) and not known:
        absent = some(x for x in paths.labels or [] if label_key(x) not in set(keys))
        raise ValueError(f"{table.name} has no row for the paths {absent}. Use the paths' labels.")
    if known and not keys.is_unique:
        raise ValueError(
            f"{table.name}, line {keys.duplicated().idxmax()} repeats a path. Keep one."
        )
    if table.width == labelled or not (known or len(keys) == len(paths)):
        raise ValueError(
            f"{table.name} has {len(keys):,} rows, and needs a row of costs for each of the "
            f"{len(paths):,} paths. Begin each with its path's label."
        )
    row_of = dict(zip(keys, range(len(keys)), strict=True))
    rows = [row_of[key] for key in wanted] if known else np.arange(len(paths))
    return table.numbers(list(range(labelled, table.width)))[rows]
