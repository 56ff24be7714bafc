"""`lattice`, the one call that builds a Markov lattice."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from fbjax.api.sources import labelled, root_for
from fbjax.api.units import Scale, units_for
from fbjax.basics.arguments import check_choice, check_kind
from fbjax.basics.checks import Numbers, checked_key, is_concrete
from fbjax.kernels import on_any_mesh
from fbjax.lattices.build import METHODS, WithState, lattice_of_paths, lattice_of_process
from fbjax.lattices.cycles import append_next_round, close_cycle, warn_if_unsettled
from fbjax.lattices.lattice import Lattice, check_counts, check_cycle, checked_lattice
from fbjax.processes.base import Process, dynamics_of, require_source
from fbjax.processes.custom.state_space import StateSpace
from fbjax.processes.estimation.adequacy import warn_of_drift
from fbjax.processes.moments import observed_moments
from fbjax.processes.paths import Paths, as_paths, shape_of
from fbjax.processes.sampling.simulation import Law
from fbjax.trees.tree import clip_values


@on_any_mesh
def lattice(
    source: Process | Paths,
    nodes: int | Sequence[int],
    method: str = "matched",
    *,
    key: Array | int | None = None,
    scale: Scale = None,
    root: Numbers | None = None,
    state: bool = False,
    cycle: int | None = None,
) -> Lattice:
    """Build a Markov lattice. For a process it works under `jit`, `vmap` and `grad`.

    A lattice remembers only its node. Where that loses correlations of the source, a warning says
    how much.

    Args:
        nodes: a number for all stages, or one for each.
        method: "cells" quantizes each stage's law and counts the moves between cells, which loses
            variance and persistence. "matched" then gives the nodes the stage's covariance, and
            each row of transitions its conditional mean and covariance.
        key, scale, root: as in `quantize`.
        state: for a `StateSpace`, quantize the state beside the value, each in its own deviations.
            A planner must then see the state, which is in the result's `states`.
        cycle: the last so many stages repeat for ever. The source needs at least one stage more,
            but paths of exactly one round, such as years, are taken to follow each other. This
            does not work under `jit`.

    >>> import fbjax as fb
    >>> chain = lattice(fb.random_walk(100), 30)
    >>> round(float(chain.marginals()[-1] @ chain.values[-1, :, 0] ** 2))
    100
    """
    require_source(source)
    if isinstance(source, Paths):
        warn_of_drift(source := as_paths(source))
        if cycle is not None and cycle == shape_of(source)[0]:
            source = append_next_round(source)
    check_choice("method", method, METHODS)
    key, (stages, dim) = checked_key(key), shape_of(source)
    check_cycle(cycle, stages)
    counts = _counts(nodes, stages, cycle)
    root = root_for(source, root, dim)
    if state:
        check_kind("With state=True, the source", source, StateSpace, "a StateSpace")
        if scale is not None:
            raise ValueError("state=True measures everything in its own deviations. Omit scale.")
    if isinstance(source, Paths):
        units = units_for(scale, (stages, dim), source)
        built = lattice_of_paths(units.of_paths(source), counts, key, method)
        limits = None if scale is None else (source.values.min(0), source.values.max(0))
        dtype = jax.dtypes.canonicalize_dtype(source.values.dtype)
        built = jax.tree.map(lambda x: x.astype(dtype), built)
    else:
        dynamics = dynamics_of(source)
        dynamics = WithState(dynamics) if state else dynamics
        units = units_for("std" if state else scale, dynamics.shape, dynamics)
        limits = dynamics.limits
        built = lattice_of_process(units.of_dynamics(dynamics), counts, key, method, not state)
    built = units.restored(built)
    built = clip_values(built, *limits) if limits else built
    if state:
        values, states = built.values[..., :dim], built.values[..., dim:]
        built = dataclasses.replace(built, values=values, states=states, root=built.root[:dim])
    if cycle:
        if not is_concrete(built):
            raise ValueError("A cycle is closed on the host. Call `lattice` with it outside jit.")
        if isinstance(source, Paths):
            moments = observed_moments(source.values, source.weights, 0)
            warn_if_unsettled(moments, cycle, 1 / float(source.weights @ source.weights))
        else:
            warn_if_unsettled(Law(dynamics_of(source)).moments(0), cycle)
        built = close_cycle(built, cycle, method == "matched" and not state)
    built = labelled(built, source, root)
    if is_concrete(built):
        checked_lattice(built)
    return built


def _counts(nodes: int | Sequence[int], stages: int, cycle: int | None) -> tuple[int, ...]:
    counts = np.asarray(nodes, object).tolist()
    counts = counts if isinstance(counts, list) else [counts] * stages
    if cycle and len(counts) == stages - 1:  # the last stage is an earlier one again
        counts.append(counts[-cycle])
    if len(counts) != stages:
        raise ValueError(
            f"nodes lists {len(counts)} counts, but the source has {stages} stages. Give one "
            "number, or one for each stage."
        )
    check_counts(counts)
    return tuple(map(int, counts))
