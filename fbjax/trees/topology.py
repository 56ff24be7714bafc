"""The shape of a tree, which is static under `jit`.

Stage indices in the core count from 0: index t is the process's stage t + 1.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbjax.basics.arguments import check_count

MAX_PADDED_NODES = 100_000_000
MAX_STAGES = 10_000

Branching = Iterable[int | Sequence[int] | NDArray[np.integer]]


class Topology:
    """How many children each node has.

    Each stage is one branching factor, or one count for each node of the stage before.

    >>> Topology([3, [3, 4, 3]]).widths
    (3, 10)
    """

    def __init__(self, branching: Branching) -> None:
        if isinstance(branching, str) or not isinstance(branching, Iterable):
            raise ValueError(
                f"The branching must list a factor for each stage, such as [3, 3, 2], "
                f"not {branching!r}."
            )
        entries = list(branching)
        check_count("The number of stages", len(entries), MAX_STAGES)
        widths = [1]
        self._counts: list[NDArray[np.int64]] = []
        for stage, entry in enumerate(entries, 1):
            counts = _checked_counts(entry, stage, widths[-1])
            widths.append(int(counts.sum()))
            if widths[-1] * len(entries) > MAX_PADDED_NODES:
                raise ValueError(
                    f"The tree is too large: {widths[-1]:,} nodes at stage {stage} of "
                    f"{len(entries)}, and stages × scenarios is limited to {MAX_PADDED_NODES:,}. "
                    "Use smaller factors; 1 is allowed."
                )
            self._counts.append(counts)
        self.widths: tuple[int, ...] = tuple(widths[1:])
        self._key = tuple(int(c[0]) if c.min() == c.max() else c.tobytes() for c in self._counts)

    @property
    def stages(self) -> int:
        return len(self.widths)

    @property
    def scenarios(self) -> int:
        return self.widths[-1]

    @property
    def branching(self) -> list[int | list[int]]:
        """The argument that rebuilds this topology."""
        pairs = zip(self._key, self._counts, strict=True)
        return [key if isinstance(key, int) else counts.tolist() for key, counts in pairs]

    @functools.cached_property
    def pred(self) -> NDArray[np.int32]:
        """Each scenario's node at each stage, shaped (T, scenarios)."""
        rows = [np.arange(self.scenarios, dtype=np.int32)]
        for counts in self._counts[:0:-1]:
            rows.append(np.repeat(np.arange(len(counts), dtype=np.int32), counts)[rows[-1]])
        pred = np.stack(rows[::-1])
        pred.flags.writeable = False
        return pred

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        pairs = zip(self._key, self._counts, strict=True)
        parts = (str(k) if isinstance(k, int) else f"{c.min()}..{c.max()}" for k, c in pairs)
        return f"Topology([{', '.join(parts)}])"


def child_counts(topology: Topology) -> list[NDArray[np.int64]]:
    """Return for each stage how many children each node of the stage before has."""
    return topology._counts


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


def distinct_counts(counts: NDArray[np.integer]) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Return a stage's different numbers of children, and each node's place among them."""
    if counts.min() == counts.max():
        return counts[:1], np.zeros(len(counts), int)
    return np.unique(counts, return_inverse=True)


def _checked_counts(entry: Any, stage: int, parents: int) -> NDArray[np.int64]:
    if np.ndim(entry) == 0:
        factor = entry.item() if hasattr(entry, "item") else entry
        check_count(f"The branching factor of stage {stage}", factor, MAX_PADDED_NODES)
        return np.broadcast_to(np.int64(factor), parents)
    counts = np.asarray(entry)
    if counts.shape != (parents,):
        raise ValueError(
            f"Stage {stage} lists {counts.size} child counts, but the stage before has {parents} "
            "nodes. Give one count a node, or a single factor."
        )
    if counts.dtype.kind not in "iu" or counts.min() < 1 or counts.max() > MAX_PADDED_NODES:
        raise ValueError(
            f"Stage {stage}: child counts must be whole numbers from 1 to {MAX_PADDED_NODES:,}."
        )
    return counts.astype(np.int64)
