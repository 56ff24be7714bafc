"""Lattices as tables. The root is node 0, and the others follow stage by stage."""

import numpy as np
import pandas as pd

from fbjax.lattices.lattice import Lattice, checked_lattice


def lattice_nodes(lattice: Lattice, titles: list[str]) -> pd.DataFrame:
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
    parts = [pd.DataFrame(described), pd.DataFrame(values, columns=titles)]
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
