"""Moving arrays between a stage's flat nodes and their ancestors.

Stage indices in the core count from 0: index t is the process's stage t + 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax._numerics import total
from fbjax.trees.topology import Topology


class Groups:
    """The nodes of index `last`, grouped by their ancestor just above index `first`.

    With `last` left out, the groups are the sibling sets of index `first`. Even groups need only
    reshapes, so that a regular tree puts no index array into a compiled program.
    """

    def __init__(self, topology: Topology, first: int, last: int | None = None) -> None:
        last = first if last is None else last
        sizes = topology._counts[last]
        for counts in topology._counts[first:last][::-1]:
            sizes = np.add.reduceat(sizes, np.cumsum(counts) - counts)
        self.sizes: NDArray[np.int64] = sizes
        self.count = len(sizes)
        self.size = int(sizes.max())
        self.even = self.size == int(sizes.min())

    @property
    def starts(self) -> NDArray[np.int64]:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def owner(self) -> NDArray[np.int64]:
        """Each member's group."""
        return np.repeat(np.arange(self.count), self.sizes)

    @property
    def live(self) -> Array:
        """Which entries of a padded array are real, shaped (groups, size)."""
        if self.even:
            return jnp.ones((self.count, self.size), bool)
        return jnp.arange(self.size) < self.sizes.astype(np.int32)[:, None]

    def pad(self, members: Any) -> Any:
        """(members, ...) to (groups, size, ...). Padding repeats a group's last member."""
        if self.even:
            return members.reshape(self.count, self.size, *members.shape[1:])
        offsets = np.minimum(np.arange(self.size), self.sizes[:, None] - 1)
        return members[self.starts[:, None] + offsets]

    def pad_probs(self, probs: Array) -> Array:
        """Like `pad`, with zeros as padding and each group scaled to sum to one."""
        padded = self.pad(probs) if self.even else jnp.where(self.live, self.pad(probs), 0)
        return padded / total(padded)[:, None]

    def unpad(self, padded: Array) -> Array:
        flat = padded.reshape(self.count * self.size, *padded.shape[2:])
        if self.even:
            return flat
        return flat[np.flatnonzero(np.arange(self.size) < self.sizes[:, None])]

    def spread(self, of_groups: Any) -> Any:
        """Give each member its group's entry."""
        return of_groups.repeat(self.size, axis=0) if self.even else of_groups[self.owner]

    def sum(self, members: Array) -> Array:
        if self.even:
            return total(self.pad(members), 1)
        return jax.ops.segment_sum(members, self.owner, self.count, indices_are_sorted=True)


def at_stage(topology: Topology, nodes: Any, index: int, later: int) -> Any:
    """Repeat an array over the nodes of `index` for their descendants at `later`."""
    return nodes if index == later else Groups(topology, index + 1, later).spread(nodes)
