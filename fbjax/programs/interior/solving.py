"""`solver="jax"`: from a model and a tree to a `Solution`."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.types import Indices
from fbjax.kernels import on_any_mesh, take
from fbjax.kernels.precision import in_float64
from fbjax.programs.cuts.problem import CutPolicy
from fbjax.programs.interior.assembly import NodeResults, Tables, solve_scaled
from fbjax.programs.interior.layout import StageSplit, sizes_of, stacked_terms, terms_of, tiles_of
from fbjax.programs.interior.scales import units_of
from fbjax.programs.interior.stopping import OPTIMAL
from fbjax.programs.model import Model
from fbjax.programs.outcomes import by_node
from fbjax.programs.policies.ends import TerminalCost
from fbjax.programs.results import Solution
from fbjax.programs.risk import TIE_BREAK
from fbjax.trees.nodes import flat_parents, node_stages
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, flat_nodes, node_probabilities


class TreeSolver:
    """What is static about a model on trees of one shape, and a compiled function of the rest."""

    def __init__(self, model: Model, topology: Topology, end: CutPolicy | None) -> None:
        _check_suitable(model)
        self._model, self._counts = model, [1, *topology.widths]
        stages, self._end = list(model.without_constants), None
        if end:
            self._end = TerminalCost(end, model)
            stages[-1] = self._end.priced(stages[-1])
        self._stages = stages
        self._splits = [StageSplit(stage) for stage in model.under_total_risk(stages)]
        self._sizes = sizes = sizes_of(self._splits)
        self.places = [x.columns(sizes) for x in self._splits]  # of each stage's own columns
        pairs = zip(self._splits, model.constant_slopes, strict=True)
        terms = stacked_terms([terms_of(split, constant, sizes) for split, constant in pairs])
        tiles = tiles_of(flat_parents(topology), node_stages(topology), sizes)
        self._tables = Tables(tiles, terms, units_of(terms, sizes), np.float64(model.discount))
        self._compiled = jax.jit(in_float64(self._results))

    def __call__(
        self, model: Model, tree: Tree, start: Any, args: tuple, smoothing: float
    ) -> tuple[Solution, Array, Array]:
        """The solution, with the nodes' features and columns. `model` gives the parameters."""
        own = {key: np.asarray(x, float) for s in model.stages for key, x in s.features.own.items()}
        inputs = (tree, start, args, own, np.float64(smoothing) if smoothing else None)
        # JAX may remember one of the user's NumPy arrays in float32, and then misread it here.
        inputs = jax.tree.map(lambda x: x.copy() if type(x) is np.ndarray else x, inputs)
        like = np.zeros((), jax.dtypes.canonicalize_dtype(tree.values.dtype))
        with jax.enable_x64(True):
            found = on_any_mesh(self._compiled)(self._tables, *inputs, like)
        (value, lower, gap, nodes), converged, (status, features, columns) = found
        named = {"gap": gap, "status": status, "_nodes": nodes, "_averse": model.is_averse}
        return Solution(value, lower, value, converged=converged, **named), features, columns

    def _results(
        self,
        tables: Tables,
        tree: Tree,
        start: Any,
        args: tuple,
        own: dict,
        smoothing: Array | None,
        like: Array,
    ) -> tuple[Any, Array, Any]:
        (prob, values), start, args, own = jax.tree.map(
            lambda x: jnp.asarray(x, float), (flat_nodes(tree), start, args, own)
        )
        features, start = self._features(values, args, own), start.ravel("F")
        found, status = solve_scaled(tables, prob, features, start, smoothing, self._sizes)
        value = found.value
        if self._model.total and self._model.total.weight == 1:
            # The mean's small share only breaks ties, and is no part of the risk.
            mean = self._mean_cost(tree, *lax.stop_gradient((features, found.columns)))
            value = (value - TIE_BREAK * mean) / (1 - TIE_BREAK)
        results = (value, value - found.gap, found.gap, self._by_name(found))
        results = jax.tree.map(lambda x: x.astype(like.dtype), results)
        return results, status == OPTIMAL, (status, features, found.columns)

    def _mean_cost(self, tree: Tree, features: Array, columns: Array) -> Array:
        """The expected discounted cost of the nodes' columns, with the stages' constants."""
        slopes = np.zeros((len(self._stages), columns.shape[1] + 1, features.shape[1]))
        for t, stage in enumerate(self._stages):
            own, constant = slopes[t, :, : stage.feature_count], self._model.constant_slopes[t]
            own[self.places[t][: stage.width]] = stage.slopes.cost.toarray()
            own[-1] = stage.slopes.offset.toarray()[0]
            own[-1, : constant.shape[1]] += constant.toarray()[0]
            own *= self._model.discount**t
        absolute = dataclasses.replace(tree, probs=node_probabilities(tree))
        reach = lax.stop_gradient(flat_nodes(absolute)[0]).astype(columns.dtype)
        of_nodes = take(slopes, node_stages(tree.topology).astype(np.int32))
        with_one = jnp.pad(columns, [(0, 0), (0, 1)], constant_values=1)
        costs = (of_nodes * with_one[..., None] * features[:, None]).sum((1, 2))
        return jnp.where(reach > 0, reach * costs, 0).sum()

    def _features(self, values: Array, args: tuple, own: dict) -> Array:
        """The features (nodes, F). Consecutive stages with features of one form are traced once."""
        from fbjax.programs.reader.traced import form_of, traced_features

        stages, parts, first = self._model.stages, [], 0
        for _, run in itertools.groupby(stages, lambda stage: form_of(stage.features)):
            features, *others = (stage.features for stage in run)
            last = first + sum(self._counts[features.t : features.t + 1 + len(others)])
            known = own | {arg.id: x for arg, x in zip(features.args, args, strict=True)}
            parts.append(traced_features(features, values[first:last], known))
            first = last
        if self._end:
            leaves = self._counts[-1]
            priced = jnp.hstack([parts[-1][-leaves:], self._end.traced_features(values[-leaves:])])
            parts = [*parts[:-1], parts[-1][:-leaves], priced]
        count = max(x.shape[1] for x in parts)
        return jnp.vstack([jnp.pad(x, [(0, 0), (0, count - x.shape[1])]) for x in parts])

    def _by_name(self, found: NodeResults) -> dict[str, Any]:
        stages, sizes = self._model.stages, self._sizes
        variables, duals, slopes = [], [], []
        for stage, split, columns in zip(stages, self._splits, self.places, strict=True):
            rows, data = split.row_places(sizes), stage.data
            variables.append({name: columns[own] for name, own in data.variables.items()})
            # An inequality's dual is the cost of tightening it, which is in the second half.
            rows = rows[: data.height] + ~data.equal * found.duals.shape[1]
            duals.append({name: rows[own] for name, own in data.constraints.items()})
            slopes.append({"slope": columns[data.before].reshape(stage.before_shape, order="F")})
        return {
            "variables": self._gathered(found.columns, variables),
            "duals": self._gathered(jnp.hstack([found.duals, -found.duals]), duals),
            **self._gathered(found.slopes, slopes),
        }

    def _gathered(self, table: Array, places: Sequence[dict[str, Indices]]) -> dict[str, Array]:
        """Named arrays from each node's row of a table. What a stage lacks is 0."""
        counted = [{name: 1.0 + np.asarray(x)[None] for name, x in own.items()} for own in places]
        by_stage = by_node(counted, list(np.arange(len(places))[:, None]), len(places))
        stage = np.repeat(np.arange(len(places), dtype=np.int32), self._counts)
        table = jnp.hstack([lax.stop_gradient(0 * table[:, :1]), table])
        return {
            name: jax.vmap(take)(table, take(x.astype(np.int32), stage))
            for name, x in by_stage.items()
        }


def _check_suitable(model: Model) -> None:
    for stage in model.stages:
        if stage.data.integer.any():
            name = stage.data.column_name(int(stage.data.integer.argmax()))
            raise ValueError(f'In stage {stage.t}, {name} is integer. That needs solver="highs".')
    if any(model.nested[:-1]):
        raise ValueError('Nested risk needs solver="highs". This solver takes nested=False.')
    if model.total and model.is_quadratic:
        raise ValueError("The risk of a total needs linear costs. Leave out one of the two.")
