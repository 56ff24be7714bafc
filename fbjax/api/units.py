"""`scale=`: building and scoring in other units than the user's."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from fbjax.basics.arguments import check_choice
from fbjax.basics.checks import Numbers, checked_sizes, is_concrete
from fbjax.distances.result import Distance
from fbjax.kernels import kernel, to_host
from fbjax.lattices.lattice import Lattice, marginals_of
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.moments import observed_moments, sample_moments
from fbjax.processes.paths import Paths, with_values
from fbjax.processes.sampling.simulation import Law
from fbjax.processes.scaled import scaled
from fbjax.trees.roots import has_default_root, with_default_root
from fbjax.trees.tree import Tree, scenarios_of

Model = TypeVar("Model", bound=Tree | Lattice)
Scale = str | Numbers | None
Source = Dynamics | Law | Paths | Tree | Lattice | tuple[Array, Array]  # or weighted paths


class Units(NamedTuple):
    """Each stage's variables are measured in multiples of `sizes` (T, D); None for their own."""

    sizes: Any = None
    name: str = ""

    def of_dynamics(self, dynamics: Dynamics) -> Dynamics:
        return dynamics if self.sizes is None else scaled(dynamics, 1 / self.sizes)

    def of_values(self, values: Any) -> Any:
        """Scale paths (n, t, D)."""
        if self.sizes is None:
            return values
        return values / self.sizes[: values.shape[1]].astype(values.dtype)

    def of_paths(self, paths: Paths) -> Paths:
        return with_values(paths, np.asarray(self.of_values(paths.values)))

    def of_tree(self, tree: Model) -> Model:
        return tree if self.sizes is None else _times(tree, 1 / self.sizes)

    def restored(self, tree: Model) -> Model:
        return tree if self.sizes is None else _times(tree, self.sizes)

    def named(self, result: Distance) -> Distance:
        return dataclasses.replace(result, scale=self.name)


def _times(tree: Model, factors: Array) -> Model:
    """Multiply a tree's values by factors (T, D). The root counts as the first stage does."""
    values, root = tree.values, tree.root
    factors = factors.astype(values.dtype)
    moved = dataclasses.replace(tree, values=values * factors[:, None], root=root * factors[0])
    return with_default_root(moved, has_default_root(tree))


def units_for(scale: Scale, shape: tuple[int, ...], *sources: Source) -> Units:
    """The units that `scale` names. "std" averages each variance over stages and sources."""
    if scale is None:
        return Units()
    if isinstance(scale, str):
        check_choice("scale", scale, ["std", "range"])
        if scale == "range":
            ends = np.concatenate([_extremes(source) for source in sources])
            spans = np.ptp(ends, axis=0)
            return Units((spans + (spans <= 0)) * np.ones(shape, spans.dtype), "range")
        by_source = (to_host(variances_of(source))[: shape[0]] for source in sources)
        variance: Any = sum(by_stage.mean(0) for by_stage in by_source) / len(sources)
        sizes = (variance + (variance <= 0).astype(variance.dtype)) ** 0.5  # 1 for a constant
        return Units(sizes * np.ones(shape, sizes.dtype), "std")
    sizes = checked_sizes(scale, shape)
    plain = is_concrete(sizes) and (sizes == sizes[0]).all()
    return Units(sizes, ",".join(f"{size:g}" for size in sizes[0]) if plain else "as given")


def _extremes(source: Source) -> np.ndarray:
    """Each variable's least and greatest possible value, (2, D)."""
    if isinstance(source, Dynamics | Law) or not is_concrete(source):
        raise ValueError('scale="range" is for observed paths and trees, outside jit. Use "std".')
    if isinstance(source, Lattice):
        values, weights = source.values, source.marginals()
    elif isinstance(source, Tree):
        values, weights = source.scenarios()
    else:
        values, weights = (source.values, source.weights) if isinstance(source, Paths) else source  # type: ignore[assignment]
    possible = np.asarray(values)[np.asarray(weights) > 0].reshape(-1, values.shape[-1])
    return np.stack([possible.min(0), possible.max(0)])


def variances_of(source: Source) -> Array:
    """The variance of each stage and variable, (T, D)."""
    if isinstance(source, Paths):
        return observed_moments(source.values, source.weights, 0).variance
    source = Law(source) if isinstance(source, Dynamics) else source
    return source.variances if isinstance(source, Law) else _variances(source)


@kernel()
def _variances(source: Tree | Lattice | tuple[Array, Array]) -> Array:
    if isinstance(source, Lattice):
        probs = marginals_of(source)[..., None]
        offsets = source.values - source.values[:, :1]
        return (probs * (offsets - (probs * offsets).sum(1, keepdims=True)) ** 2).sum(1)
    paths, weights = scenarios_of(source) if isinstance(source, Tree) else source
    return sample_moments(paths, 0, weights.astype(paths.dtype)).variance
