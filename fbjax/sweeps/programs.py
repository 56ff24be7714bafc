"""What a sweep computes for one of the paper's cases, and the programs that do it.

Building and each metric are separate programs, so that all methods share a shape's metrics.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from fbjax import bounds, inventory
from fbjax.api.quantize import quantize
from fbjax.api.scores import nested_distance, path_distortion
from fbjax.kernels.devices import device
from fbjax.processes.gaussians.covariance import check_covariance
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal
from fbjax.quantizers.algorithm1.approximation import StochasticApproximation
from fbjax.quantizers.method import Method
from fbjax.quantizers.methods import ForwardBackward
from fbjax.sweeps.jobs import Parameters, Row, key_data, over_devices, typed_key
from fbjax.sweeps.spec import Case, Spec
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, map_values

_SCORING_SAMPLES = 2**15
_REDRAWS = 200


class Instance(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    rapid_price: np.ndarray
    retention: np.ndarray
    key: np.ndarray


class Recipe(NamedTuple):
    """The parameters of a case that change the program that builds its tree."""

    branching: int
    method: str
    order: int
    samples: int
    window: str
    lognormal: bool

    @classmethod
    def of(cls, case: Case) -> "Recipe":
        stochastic = case.method in ("forward-backward", "stochastic-approximation")
        window = case.window if case.method == "forward-backward" else "pair"
        samples = case.samples if stochastic else 1
        lognormal = case.model == "lognormal"
        return cls(case.branching, case.method, case.order, samples, window, lognormal)


class PaperJob:
    """The `Job` of the paper's cases: build a tree, and score it."""

    def __init__(self, spec: Spec) -> None:
        self._metrics, self._dtype = spec.metrics, spec.dtype
        self._batch = spec.batch

    def one_by_one(self, case: Parameters) -> bool:
        # With nothing to batch, a CPU runs the stage kernels, which methods and shapes share.
        return self._batch == 1 and not device().is_accelerator

    def shape(self, case: Parameters) -> Hashable:
        return case["dim"], case["stages"], Recipe.of(Case(**case)), case["model"]

    def inputs(self, case: Parameters) -> Instance:
        return instance(Case(**case), self._dtype)

    def columns(self, case: Parameters, inputs: Instance, mesh: Mesh | None) -> dict[str, Any]:
        program = functools.partial if mesh is None else functools.partial(batched, mesh)
        trees = program(build_case, Recipe.of(Case(**case)))(inputs)
        columns: dict[str, Any] = {}
        for metric in self._metrics:
            columns |= program(score_case, metric, case["model"], case["order"])(inputs, trees)
        return columns

    def row(self, case: Parameters, results: Row) -> Row:
        faulty = [metric for metric in self._metrics if not results.pop(f"{metric}_converged")]
        faults = [f"{metric} is not finite or did not converge." for metric in faulty]
        for metric in self._metrics:
            results |= exactness(metric, Case(**case))
        return {"status": "failed" if faults else "ok", "error": " ".join(faults), **results}


def build_case(recipe: Recipe, instance: Instance) -> Tree:
    process = (LogNormal if recipe.lognormal else Gaussian)(instance.mean, instance.cov)
    topology = Topology([recipe.branching] * process.stages)
    with_settings: dict[str, Method] = {
        "stochastic-approximation": StochasticApproximation(recipe.samples),
        "forward-backward": ForwardBackward(samples=recipe.samples, window=recipe.window),
    }
    chosen = with_settings.get(recipe.method, recipe.method)
    return quantize(process, topology, chosen, key=typed_key(instance.key), order=recipe.order)


def score_case(
    metric: str, model: str, order: int, instance: Instance, tree: Tree
) -> dict[str, Array]:
    """Compute a metric's columns, among them `<metric>_converged`."""
    process = (Gaussian if model == "gaussian" else LogNormal)(instance.mean, instance.cov)
    tree = map_values(tree, "exp") if model == "lognormal-exp" else tree
    key = typed_key(instance.key)
    if metric == "inventory":
        # As in the paper's closed form, orders may be negative, so both fast paths always apply.
        problem = inventory.Problem(instance.rapid_price, instance.retention, allow_returns=True)
        plan = inventory.solve(problem, tree, solver="quantile")
        optimum = inventory.closed_form(problem, process)
        earned: Any = inventory.evaluate(
            problem, tree, process, plan=plan, key=key, samples=_SCORING_SAMPLES
        )
        best_order = optimum.orders(process.sample(key, 1))[0, 0]
        return {
            "tree_value": plan.value,
            "closed_form": optimum.value,
            "order_error": jnp.abs(plan.orders[0] - best_order).sum(),
            "regret": earned.regret,
            "regret_stderr": earned.regret_stderr,
            "inventory_converged": jnp.isfinite(plan.value + optimum.value + earned.regret),
        }
    if metric == "lipschitz_bound":
        result: Any = bounds.lipschitz(process, tree, order=order, key=key)
    else:
        score = nested_distance if metric == "nested_distance" else path_distortion
        result = score(process, tree, order=order, key=key, samples=_SCORING_SAMPLES)
    numbers = {"": result.value, "_stderr": result.stderr, "_converged": result.converged}
    return {metric + suffix: number for suffix, number in numbers.items()}


def exactness(metric: str, case: Case) -> dict[str, str]:
    """The column that says how exact a metric is for this case."""
    if metric == "nested_distance" and (case.model, case.order) != ("gaussian", 2):
        return {"nested_distance_kind": "upper bound"}
    if metric == "nested_distance":
        return {"nested_distance_kind": "exact" if 1 in (case.dim, case.branching) else "estimate"}
    if metric == "lipschitz_bound":
        return {"lipschitz_bound_kind": "upper bound" if case.model == "gaussian" else "diagnostic"}
    return {}


def release_compiled_code() -> None:
    """Drop JAX's compiled programs before they use up the process's memory mappings.

    On a CPU each program holds hundreds, and at Linux's limit the compiler crashes.
    """
    with contextlib.suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > 0.6 * limit:
            jax.clear_caches()
            gc.collect()


@functools.cache
def batched(mesh: Mesh, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    return over_devices(mesh, functools.partial(function, *static))


def instance(case: Case, dtype: str) -> Instance:
    """Draw a case's problem. All methods and branchings get the same problems and samples."""
    key, rng = key_data(case._asdict())
    shape = (case.stages, case.dim)
    rapid_price, loss = 1 + rng.uniform(1e-3, 1, shape), 0.1 * rng.random(shape)
    mean, cov = _moments(case, rng)
    if case.covariance == "table2" and case.model != "gaussian":
        mean, cov = np.log(mean), cov / 1000
    check_covariance("The covariance", cov, *shape)
    retention = 1 - loss if case.storage == "loss" else loss
    return Instance(*(x.astype(dtype) for x in (mean, cov, rapid_price, retention)), key)  # type: ignore[call-arg]


def _moments(case: Case, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    stages, dim, size = case.stages, case.dim, case.stages * case.dim
    mean = case.scale * rng.random((stages, dim))
    if case.covariance == "full":
        factor = rng.normal(size=(size, 2 * size))
        return mean, case.scale * factor @ factor.T / (2 * size)
    if case.covariance == "table2":
        between = np.triu(10 * case.scale * rng.random((size, size)), 1)
        return np.full((stages, dim), 100.0), 100 * np.eye(size) + between + between.T
    if case.covariance == "table1":
        over_time = _uniform_definite(stages, rng)
    else:
        over_time = case.correlation ** abs(np.arange(stages)[:, None] - np.arange(stages))
    return mean, case.scale * np.kron(over_time, np.eye(dim))


def _uniform_definite(size: int, rng: np.random.Generator) -> np.ndarray:
    for _ in range(_REDRAWS):
        upper = np.triu(rng.random((256, size, size)))
        candidates = upper + np.triu(upper, 1).swapaxes(1, 2)
        if (definite := np.linalg.eigvalsh(candidates)[:, 0] > 0).any():
            return candidates[definite.argmax()]
    raise ValueError(
        f"No uniform {size} × {size} matrix was positive definite. Use 4 stages or fewer."
    )
