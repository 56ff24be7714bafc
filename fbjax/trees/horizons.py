"""Planning afresh as a horizon shrinks, with the kernels of the whole horizon.

A conditional process gets constant stages after its last, and its tree loses them again.
"""

import dataclasses

import numpy as np

from fbjax.kernels import part_of
from fbjax.processes.base import Process
from fbjax.trees.topology import Topology, child_counts
from fbjax.trees.tree import Tree

_ROUNDING = 32  # stages
_MOST_NODES = 2**15  # of padding, beyond which compiling again costs less


def padding_for(process: Process, topology: Topology) -> int:
    extra = min(process._horizon - process.stages, -process.stages % _ROUNDING)
    return extra if extra * topology.scenarios <= _MOST_NODES else 0


def pad_stages(topology: Topology, padding: int) -> Topology:
    return Topology([*child_counts(topology), *np.ones(padding, int)]) if padding else topology


def drop_padded_stages(tree: Tree, padding: int) -> Tree:
    if not padding:
        return tree
    values, probs = (part_of(x, slice(-padding)) for x in (tree.values, tree.probs))
    topology = Topology(child_counts(tree.topology)[:-padding])
    return dataclasses.replace(tree, values=values, probs=probs, topology=topology)
