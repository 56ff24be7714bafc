"""A table of costs: a row a path, and a column a plan."""

import pandas as pd

from fbjax.basics.types import Floats
from fbjax.processes.paths import Paths
from fbjax.reading.options import Dialect
from fbjax.reading.shapes.columns import index_columns
from fbjax.reading.tables.numbers import is_number
from fbjax.reading.tables.table import Source, read_table
from fbjax.reading.titles import LABELS, label_key, some


def read_costs(source: Source, paths: Paths) -> Floats:
    """Read the costs (N, K). Rows are matched by the paths' labels, or else by their order."""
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
