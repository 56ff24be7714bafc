"""Observed paths. This module imports no JAX, so that reading a file need not."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike as Numbers


class Paths:
    """Observed paths, with optional weights and names.

    Attributes:
        values: (n, T, D), in NumPy.
        weights: (n,), summing to one. A path of weight 0 changes no result.
        labels: a name for each path, such as its year.
        notes: what `read_paths` left out or assumed, a sentence each.
    """

    def __init__(
        self,
        values: Numbers,
        weights: Numbers | None = None,
        *,
        labels: Sequence[str] | None = None,
        stage_names: Sequence[str] | None = None,
        variable_names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        values = np.asarray(values)
        values = values[..., None] if values.ndim == 2 else values
        if values.ndim != 3 or not values.size or values.dtype.kind not in "fiu":
            raise ValueError(
                f"Paths must be numbers shaped (n, T) or (n, T, D), not {values.dtype} "
                f"{values.shape}."
            )
        self.values = values if values.dtype == np.float32 else values.astype(float, copy=False)
        self.labels = _names("labels", labels, values.shape[0])
        self.stage_names = _names("stage_names", stage_names, values.shape[1])
        self.variable_names = _names("variable_names", variable_names, values.shape[2])
        self.notes = tuple(notes)
        if not np.isfinite(self.values).all():
            place = self._place(*np.argwhere(~np.isfinite(self.values))[0])
            raise ValueError(f"The value of {place} is NaN or infinite. Remove that path.")
        weights = np.ones(len(values)) if weights is None else np.asarray(weights, float)
        sound = (np.isfinite(weights) & (weights >= 0)).all() and weights.any()
        if weights.shape != (len(values),) or not sound:
            raise ValueError(
                f"weights must be {len(values)} positive numbers, one for each path. Some may be 0."
            )
        self.weights = weights / weights.sum()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray) -> "Paths":
        """The paths that a slice, a mask or a list of indices selects."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        labels = self.labels and [self.labels[row] for row in rows]
        return Paths(self.values[rows], self.weights[rows], labels=labels, **names_of(self))

    def _place(self, path: int, stage: int, variable: int) -> str:
        place = f"path {self.labels[path] if self.labels else path + 1}, "
        place += f"stage {self.stage_names[stage] if self.stage_names else stage + 1}"
        if self.values.shape[2] == 1:
            return place
        name = self.variable_names[variable] if self.variable_names else variable + 1
        return f"{place}, variable {name}"

    def __repr__(self) -> str:
        shape = "Paths({} paths, {} stages, {} variables)".format(*self.values.shape)
        return "\n  ".join([shape, *self.notes])


def _names(what: str, names: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if names is not None and len(names) != count:
        raise ValueError(f"{what} must have {count} entries, not {len(names)}.")
    if names is None:
        return None
    return tuple(names if set(map(type, names)) == {str} else map(str, names))


def with_values(paths: Paths, values: np.ndarray) -> Paths:
    """The same paths in other units, or without their first stages."""
    changed = copy.copy(paths)
    changed.values = values
    changed.stage_names = paths.stage_names and paths.stage_names[-values.shape[1] :]
    return changed


def names_of(source: Any) -> dict[str, Any]:
    return {"stage_names": source.stage_names, "variable_names": source.variable_names}


def shape_of(source: Any) -> tuple[int, ...]:
    """The numbers of stages and variables of a process, paths or a tree."""
    return source.values.shape[1:] if isinstance(source, Paths) else (source.stages, source.dim)


def as_paths(paths: Paths | Numbers, impossible: bool = False) -> Paths:
    """Turn an array into `Paths`. Paths of weight 0 stay only if `impossible` ones are wanted."""
    paths = paths if isinstance(paths, Paths) else Paths(paths)
    return paths if impossible or paths.weights.all() else paths[paths.weights > 0]


def paths_of_tree(tree: Any) -> Paths:
    """A tree's possible scenarios."""
    values, probs = map(np.asarray, tree.scenarios())
    return as_paths(Paths(values, probs, **names_of(tree)))
