"""Which nodes of a stage descend from which earlier node.

Stage indices in the core count from 0: index t is the process's stage t + 1.
"""

import numpy as np
from numpy.typing import NDArray

from fbjax.trees.topology import Topology, child_counts


class Groups:
    """The nodes of index `last`, grouped by their ancestor just above index `first`.

    With `last` left out, the groups are the sibling sets of index `first`.
    """

    def __init__(self, topology: Topology, first: int, last: int | None = None) -> None:
        *above, sizes = child_counts(topology)[first : (first if last is None else last) + 1]
        for counts in reversed(above):
            sizes = np.add.reduceat(sizes, np.cumsum(counts) - counts)
        self.sizes: NDArray[np.int64] = sizes
        self.count = len(sizes)
        self.size = int(sizes.max())

    @property
    def starts(self) -> NDArray[np.int64]:
        return np.cumsum(self.sizes) - self.sizes
