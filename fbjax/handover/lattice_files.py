"""The versioned JSON file of a lattice, and MSPFormat's."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from fbjax.basics.files import PathLike
from fbjax.handover.json_files import header, load, stored_names, stored_numbers, write_fields
from fbjax.handover.node_tables import variable_titles
from fbjax.lattices.lattice import Lattice, checked_lattice, lattice_of_stages, stages_of
from fbjax.trees.roots import has_default_root, warn_of_unused_start, with_default_root

FORMAT = "fbjax-lattice"
VERSION = 2  # which adds the cycle; a lattice without one is still written as version 1


def save_lattice(lattice: Lattice, path: PathLike) -> None:
    """Write a lattice as JSON, which reloads bit for bit. The file is whole or left untouched."""
    lattice = checked_lattice(lattice)
    values, transitions = stages_of(lattice)
    states = lattice.states
    dtype = np.result_type(lattice.values, lattice.transitions)
    fields = {
        **header(FORMAT, VERSION if lattice.cycle else 1, dtype, lattice),
        **({"cycle": lattice.cycle} if lattice.cycle else {}),
        "root": None if has_default_root(lattice) else lattice.root.tolist(),
        "values": [stage.tolist() for stage in values],
        "states": None if states is None else states[lattice.mask].tolist(),
        "transitions": [matrix.tolist() for matrix in transitions],
    }
    write_fields(fields, path)


def load_lattice(path: PathLike) -> Lattice:
    """Read a file that `save_lattice` wrote.

    While JAX's float64 is off, a float64 lattice comes back in NumPy, so that no digit is lost.
    """
    fields, lattice = load(path, FORMAT, VERSION, _lattice)
    return with_default_root(lattice, fields.get("root") is None)


def _lattice(fields: dict[str, Any]) -> Lattice:
    def by_stage(name: str) -> list[Array]:
        if not isinstance(stages := fields.get(name), list) or not stages:
            raise ValueError(f'its "{name}" must list the stages.')
        return [stored_numbers(stage, name, fields["dtype"]) for stage in stages]

    def optional(name: str, count: int, axes: int) -> Array | None:
        if fields.get(name) is None:
            return None
        array = stored_numbers(fields[name], name, fields["dtype"])
        if array.ndim != axes or len(array) != count:
            raise ValueError(f'its "{name}" must be null or have {count} entries.')
        return array

    values, transitions = by_stage("values"), by_stage("transitions")
    if len(values) != len(transitions):
        raise ValueError(f"it has {len(values)} stages of values, but {len(transitions)} of moves.")
    lattice = lattice_of_stages(values, transitions, fields.get("cycle"))
    changes = stored_names(fields, lattice.stages, lattice.dim)
    if (root := optional("root", lattice.dim, 1)) is not None:
        changes["root"] = root
    if (states := optional("states", sum(lattice.counts), 2)) is not None:
        changes["states"] = np.zeros((*lattice.mask.shape, states.shape[1]), states.dtype)
        changes["states"][lattice.mask] = states
    return dataclasses.replace(lattice, **changes)


def save_msp_lattice(lattice: Lattice, path: PathLike) -> None:
    """Write MSPFormat's NAME.lattice.json. The root is its only node of stage 0."""
    warn_of_unused_start(lattice)
    if getattr(lattice, "cycle", None):
        raise ValueError(
            "MSPFormat has no cycles, so the file would end after the last stage. Use "
            "`save_lattice` or `transition_table`, or build the lattice without a cycle."
        )
    values, transitions = checked_lattice(lattice).to_arrays()
    names = variable_titles(lattice)
    nodes: dict[str, Any] = {}
    if len(set(names)) < len(names):
        raise ValueError(f"MSPFormat finds a variable by its name, so these must differ: {names}.")
    stages = [np.asarray(lattice.root, float)[None], *values]
    for t, (stage, moves) in enumerate(zip(stages, [*transitions, None], strict=True)):
        first_child = len(nodes) + len(stage)
        for i, value in enumerate(stage.tolist()):
            row = [] if moves is None else moves[i].tolist()
            nodes[str(len(nodes))] = {
                "stage": t,
                "state": dict(zip(names, value, strict=True)),
                "successors": {str(first_child + j): p for j, p in enumerate(row) if p > 0},
            }
    write_fields(nodes, path)
