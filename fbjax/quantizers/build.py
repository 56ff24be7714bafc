"""Running one method on one topology, as a single compiled program."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.processes import seeds
from fbjax.processes.base import Process
from fbjax.processes.gaussian import Gaussian, log_process
from fbjax.quantizers.backward import backward_pass
from fbjax.quantizers.forward import lloyd_tree, sampled_tree
from fbjax.quantizers.gaussian import gaussian_tree
from fbjax.quantizers.methods import (
    ForwardBackward,
    Method,
    MonteCarlo,
    Nested,
    QuasiMonteCarlo,
    Stagewise,
)
from fbjax.quantizers.nested import nested_tree
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, stage_probs, stage_values, with_stages


@functools.partial(jax.jit, static_argnames=("topology", "order", "method", "log_space"))
def build(
    process: Process, topology: Topology, key: Array, order: int, method: Method, log_space: bool
) -> Tree:
    source = log_process(process) if log_space else process
    if isinstance(source, Gaussian):
        # Centred, the work keeps its precision however large the mean is.
        tree = _run(source._replace(mean=jnp.zeros_like(source.mean)), topology, key, order, method)
        values = [nodes + mean for nodes, mean in zip(stage_values(tree), source.mean, strict=True)]
        tree = with_stages(
            tree, [jnp.exp(v) if log_space else v for v in values], stage_probs(tree)
        )
    else:
        tree = _run(source, topology, key, order, method)
    return dataclasses.replace(
        tree, stage_names=process.stage_names, variable_names=process.variable_names
    )


def _run(process: Process, topology: Topology, key: Array, order: int, method: Method) -> Tree:
    if isinstance(method, MonteCarlo | QuasiMonteCarlo):
        return sampled_tree(process, topology, key, quasi=isinstance(method, QuasiMonteCarlo))
    seed = seeds.seed_of(key)
    if isinstance(method, ForwardBackward):
        # The forward pass gets the same key as it would alone, so the two can be compared.
        tree = _run(process, topology, key, order, method.start)
        return backward_pass(process, tree, seeds.derive(seed, 2**30), order, method)
    if isinstance(process, Gaussian) and (isinstance(method, Stagewise) or order == 2):
        return gaussian_tree(process, topology, seed, order, method)
    if isinstance(method, Nested):
        return nested_tree(process, topology, seed, order, method)
    return lloyd_tree(process, topology, seed, order, method)
