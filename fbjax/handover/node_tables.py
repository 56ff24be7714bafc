"""Writing trees and lattices as tables of nodes, moves or scenarios, and reading a node table."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from fbjax.basics.arguments import check_kind, warn
from fbjax.basics.checks import PROBABILITY_TOLERANCE
from fbjax.basics.files import PathLike, replacing
from fbjax.handover.scenred import scenred_nodes
from fbjax.lattices.lattice import Lattice, checked_lattice
from fbjax.processes.paths import Paths
from fbjax.reading.options import Dialect, read_options
from fbjax.reading.shapes.columns import index_columns
from fbjax.reading.tables.table import Source, Table, open_source, table_of
from fbjax.reading.tables.text import Text
from fbjax.reading.titles import fold
from fbjax.trees.nodes import breadth_first, first_nodes, node_names, node_stages
from fbjax.trees.roots import warn_of_unused_start
from fbjax.trees.tree import Tree, absolute_probs, checked_tree, tree_of_nodes

_NODE = ("node", "id", "node id")
_PARENT = ("parent", "pred", "predecessor", "ancestor")
_PROBABILITY = ("probability", "prob", "conditional probability", "absolute probability")
_DESCRIPTIVE = ("name", "stage", "stage name")
_RESERVED = (*_NODE, *_PARENT, *_PROBABILITY, *_DESCRIPTIVE, "scenario")
# What a spreadsheet would turn into a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[=+\-@'\t\r]|[\d\s.,:/%$€£()eE+-]*\d[\d\s.,:/%$€£()eE+-]*(?:[ap]m)?$|(?:true|false)$"
    r"|(?:\d+\W*)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d+.*$"
    r"|\d+\W*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*$",
    re.IGNORECASE,
)


def stage_titles(tree: Tree) -> tuple[str, ...]:
    return tree.stage_names or tuple(str(t + 1) for t in range(tree.stages))


def variable_titles(tree: Tree | Lattice) -> list[str]:
    unnamed = ["value"] if tree.dim == 1 else [f"value {d + 1}" for d in range(tree.dim)]
    return [f"{n} (value)" if fold(n) in _RESERVED else n for n in tree.variable_names or unnamed]


def node_table(tree: Tree | Lattice) -> pd.DataFrame:
    """A row for each node, in the order of `tree.to_nodes()`. `probability` is conditional.

    A lattice's nodes have no parent: `transition_table` holds their moves.
    """
    warn_of_unused_start(tree)
    if isinstance(tree, Lattice):
        return _lattice_nodes(tree)
    tree = checked_tree(tree)
    parent, prob, value = tree.to_nodes()
    stage = node_stages(tree.topology)
    described = {
        "node": np.arange(len(parent)),
        "parent": parent,
        "name": node_names(parent),
        "stage": stage,
        "stage_name": np.array(["", *(tree.stage_names or [""] * tree.stages)])[stage],
        "probability": prob,
        "absolute_probability": np.concatenate([prob[:1], *absolute_probs(tree)]),
    }
    values = pd.DataFrame(value, columns=variable_titles(tree))
    return pd.concat([pd.DataFrame(described), values], axis=1)


def scenario_table(tree: Tree | Paths) -> pd.DataFrame:
    """A row for each scenario: its leaf's name, its probability, and its values stage by stage.

    `Paths` give a table that `read_paths` reads back: with several variables, a row a stage too.
    """
    if isinstance(tree, Paths):
        return _path_table(tree)
    tree = checked_tree(tree)
    values, probs = tree.scenarios()
    titles = [f"{name} {stage}" for stage in stage_titles(tree) for name in variable_titles(tree)]
    table = pd.DataFrame(values.reshape(len(values), -1), columns=titles)
    table.insert(0, "probability", probs)
    table.insert(0, "scenario", node_names(tree.to_nodes()[0])[-len(values) :])
    return table


def _path_table(paths: Paths) -> pd.DataFrame:
    count, stages, dim = paths.values.shape
    labels = paths.labels or [f"path {row + 1}" for row in range(count)]
    if dim == 1:
        titles = list(paths.stage_names or (f"stage {t + 1}" for t in range(stages)))
        described = {"scenario": labels, "probability": paths.weights}
        values = pd.DataFrame(paths.values[..., 0], columns=titles)
    else:
        described = {
            "scenario": np.repeat(labels, stages),
            "stage": list(paths.stage_names or range(1, stages + 1)) * count,
            "probability": paths.weights.repeat(stages),
        }
        names = paths.variable_names or [f"value {d + 1}" for d in range(dim)]
        values = pd.DataFrame(paths.values.reshape(-1, dim), columns=list(names))
    return pd.concat([pd.DataFrame(described), values], axis=1)


def _as_text(name: object) -> object:
    return f"'{name}" if isinstance(name, str) and _NOT_TEXT.match(name) else name


def table_separator(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".parquet", ".json", ".npy", ".gz", ".zip"):
        raise ValueError(f"Cannot write {path}: tables are text, so end the name in .csv or .tsv.")
    return "\t" if suffix == ".tsv" else ","


def save_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write CSV for a spreadsheet. A name that it would not keep as text gets a leading '."""
    check_kind("table", table, pd.DataFrame, "a DataFrame, such as node_table(tree)")
    separator = table_separator(path)
    table = table.reset_index() if any(table.index.names) else table
    table = table.apply(lambda cells: cells if cells.dtype.kind in "fiub" else cells.map(_as_text))
    with replacing(path) as temporary:
        named = table.rename(columns=_as_text)
        named.to_csv(temporary, sep=separator, index=False, encoding="utf-8-sig")


def read_nodes(source: Source, **dialect: Any) -> Tree:
    """Read a tree from a table with a row a node: a file or a DataFrame.

    It needs a parent column and a probability column; the other numeric columns are the values.
    Without a header they stand in that order. Probabilities may be conditional or absolute. Nodes
    may count from 0 or 1, or bear any numbers in a `node` column. The root's parent is itself,
    empty, or no node. It also reads SCENRED2's layout. Probabilities that are only rounded are
    scaled to sum to one, with a warning. `dialect` takes `read_paths`' options for how the file is
    written.
    """
    (written,) = read_options(dialect, Dialect)
    content = open_source(source, written)
    if isinstance(content, Text) and (nodes := scenred_nodes(content)):
        content, written = nodes, dataclasses.replace(written, header=False)
    table = table_of(content, written)
    parents, probs = (table.named(*names) for names in (_PARENT, _PROBABILITY))
    parents, probs = (parents, probs) if table.header else ([0], [1])
    used = {*parents, *probs, *table.named(*_RESERVED), *index_columns(table)}
    columns = [i for i in range(table.width) if i not in used and not table.holds_text(i)]
    if not (parents and probs and columns):
        raise ValueError(f"{table.name} needs the columns parent and probability, and values.")
    numbers = table.numbers([parents[0], probs[0], *columns, *table.named(*_NODE)[:1]])
    if (gaps := np.isnan(numbers[:, 1:]).any(1)).any():
        line = table.cells.index[gaps.argmax()]
        raise ValueError(f"{table.name}, line {line}: a value is missing. Fill it in.")
    try:
        parent = _parent_rows(table, parents[0], numbers[:, 0], table.named(*_NODE)[:1])
        prob = _conditional(table.name, parent, numbers[:, 1])
        tree = tree_of_nodes(parent, prob, numbers[:, 2 : 2 + len(columns)])
    except ValueError as error:
        raise ValueError(f"{table.name}, counting rows from 0: {error}") from None
    titles = tuple(table.title(i).removeprefix("'").removesuffix(" (value)") for i in columns)
    named = table.header and titles != tuple(variable_titles(tree))
    tree = dataclasses.replace(tree, variable_names=titles if named else None)
    if stage_name := table.named("stage name"):
        firsts = breadth_first(parent)[1][first_nodes(tree.topology)]
        names = tuple(name.removeprefix("'") for name in table.text(stage_name[0]).iloc[firsts])
        tree = dataclasses.replace(tree, stage_names=names if any(names) else None)
    return jax.tree.map(jnp.asarray, tree)


def _parent_rows(table: Table, column: int, parent: np.ndarray, numbered: list[int]) -> np.ndarray:
    """The row of each node's parent, and -1 for the root. `numbered` is any column of ids."""
    rows = np.arange(len(parent))
    ids: Any = table.numbers(numbered)[:, 0] if numbered else None
    if ids is not None and abs(ids).max() >= 2**53:  # only their text is exact
        ids, parent = (table.text(i).to_numpy(object) for i in (numbered[0], column))
    if ids is None:
        # Every parent but the root's is a node, and the root has a child, so its number shows.
        from_zero = (parent == -1).any() or np.nanmin(parent[1:], initial=1) == 0
        ids = rows + (0 if from_zero else 1)
    if not (index := pd.Index(ids if ids.dtype == object else ids.astype(float))).is_unique:
        twice = table.text(numbered[0]).iloc[index.duplicated().argmax()]
        raise ValueError(f"The node number {twice} stands twice. Give each node its own.")
    found = index.get_indexer(parent)
    found[found == rows] = -1
    if (roots := np.flatnonzero(found == -1)).size > 1:
        raise ValueError(f"The parent on line {table.cells.index[roots[1]]} is not a node.")
    return found


def _conditional(name: str, parent: np.ndarray, prob: np.ndarray) -> Any:
    """Conditional probabilities from either kind. Where both readings fit, they agree."""
    sums = np.bincount(parent + 1, prob, minlength=len(prob) + 1)[parent + 1]
    above, siblings = np.where(parent >= 0, prob[parent], 1), np.bincount(parent + 1)[parent + 1]
    conditional = np.abs(sums - 1).max() <= np.abs(sums - above).max()
    errors = np.abs(sums - (1 if conditional else above))
    if (prob < 0).any() or (conditional and errors.max() <= PROBABILITY_TOLERANCE):
        return prob
    # One decimal is taken as exact, since rounding to it could explain almost any sum.
    digits = next((d for d in range(2, 9) if np.allclose(prob.round(d), prob, 0, 1e-12)), 16)
    rounding = np.minimum((siblings + (not conditional)) * 0.5 * 10.0**-digits, 0.03)
    if (wrong := errors > np.maximum(rounding + 1e-12, PROBABILITY_TOLERANCE)).any():
        node = wrong.argmax()
        raise ValueError(
            f"The probabilities of node {parent[node]}'s children sum to {sums[node]:.9g}: neither "
            f"to 1 nor to its own, {above[node]:.9g}. That is more than rounding explains. Correct "
            "them."
        )
    if errors.max() > PROBABILITY_TOLERANCE:
        warn(
            f"The probabilities in {name} are rounded to {digits} decimals, and their sums miss by "
            f"up to {errors.max():.2g}. They were scaled to sum to 1."
        )
    return np.divide(prob, sums, out=1 / siblings, where=sums > 0)


def _lattice_nodes(lattice: Lattice) -> pd.DataFrame:
    """Tabulate a lattice's nodes. The root is node 0, and the others follow stage by stage."""
    lattice = checked_lattice(lattice)
    stage = np.repeat(np.arange(lattice.stages + 1), [1, *lattice.counts])
    described = {
        "node": np.arange(len(stage)),
        "stage": stage,
        "stage_name": np.array(["", *(lattice.stage_names or [""] * lattice.stages)])[stage],
        "absolute_probability": np.append(1, lattice.marginals()[lattice.mask]),
    }
    if lattice.cycle:
        described["same_as"] = _same_as(lattice)
    values = np.vstack([lattice.root, lattice.values[lattice.mask]])
    parts = [pd.DataFrame(described), pd.DataFrame(values, columns=variable_titles(lattice))]
    if lattice.states is not None:
        states = pd.DataFrame(lattice.states[lattice.mask], range(1, len(stage)))
        parts.append(states.rename(columns=lambda column: f"state {column + 1}"))
    return pd.concat(parts, axis=1)


def transition_table(lattice: Lattice) -> pd.DataFrame:
    """A row for each possible move between the nodes of `node_table`, and the stage it enters.

    With a cycle, `same_as` is the node that the move goes on from.
    """
    transitions = checked_lattice(lattice).to_arrays()[1]
    firsts, parts = np.cumsum([0, 1, *lattice.counts]), []
    for t, matrix in enumerate(transitions):
        start, end = np.nonzero(matrix)
        ends = {"from_node": firsts[t] + start, "to_node": firsts[t + 1] + end}
        parts.append(pd.DataFrame({"stage": t + 1, **ends, "probability": matrix[start, end]}))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(same_as=_same_as(lattice)[table["to_node"]]) if lattice.cycle else table


def _same_as(lattice: Lattice) -> np.ndarray:
    """Each node's own number; or in a cycle's last stage, that of the node one round before."""
    nodes = np.arange(1 + sum(lattice.counts))
    nodes[-lattice.counts[-1] :] -= sum(lattice.counts[-1 - (lattice.cycle or 0) : -1])
    return nodes
