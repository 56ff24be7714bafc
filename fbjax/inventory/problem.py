"""The inventory problem, its solution on a tree, and the built-in patterns of demand."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics.arguments import check_choice, check_count, check_kind
from fbjax.basics.checks import Numbers, is_concrete, real_arrays
from fbjax.kernels import pytree, to_host
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal

_RULES = {
    "rapid_price": (
        lambda h: h > 1,
        "must exceed the regular price, which is 1; otherwise nobody orders ahead",
    ),
    "retention": (
        lambda share: (share >= 0) & (share <= 1),
        "is the share of stock that survives a stage, so it must lie between 0 and 1",
    ),
    "capacity": (lambda c: c >= 0, "must not be negative"),
    "shared_capacity": (lambda c: c >= 0, "must not be negative"),
}
_SHAPES = {
    "constant": lambda x: 100 + 0 * x,
    "rising": lambda x: 50 + 100 * x,
    "falling": lambda x: 150 - 100 * x,
    "life-cycle": lambda x: 50 + 100 * np.sin(np.pi * x) ** 2,
}


class Problem:
    """Maximise E[Σ_t (s_t ξ_t - x_(t-1) - h_t M_t) + l_T K_T], summed over the products.

    The order x_(t-1) costs 1 a unit and is placed before the demand ξ_t is seen. Then
    l_(t-1) K_(t-1) + x_(t-1) - ξ_t = K_t - M_t, with stock K_t ≥ 0 and shortage M_t ≥ 0.

    Each parameter is a number, (T,) by stage, (1, D) by product, or (T, D).

    Args:
        rapid_price: h > 1, the price of covering a shortage.
        retention: l in [0, 1], the share of stock that is kept.
        capacity: a limit on each product's stock after delivery, l_(t-1) K_(t-1) + x_(t-1).
        shared_capacity: a limit on the sum of that over the products; a number or (T,).
        selling_price: s. Without it the value is minus the expected cost.
        allow_returns: let orders be negative.
    """

    def __init__(
        self,
        rapid_price: Numbers,
        retention: Numbers,
        capacity: Numbers | None = None,
        *,
        shared_capacity: Numbers | None = None,
        selling_price: Numbers = 0.0,
        allow_returns: bool = False,
    ) -> None:
        self.rapid_price = _checked("rapid_price", rapid_price)
        self.retention = _checked("retention", retention)
        self.selling_price = _checked("selling_price", selling_price)
        self.capacity = None if capacity is None else _checked("capacity", capacity)
        shared = shared_capacity
        self.shared_capacity = None if shared is None else _checked("shared_capacity", shared)
        self.allow_returns = bool(allow_returns)

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{name}={value}' for name, value in vars(self).items())})"


def _flatten(problem: Problem) -> tuple[list[object], bool]:
    return [getattr(problem, name) for name in Terms._fields], problem.allow_returns


def _unflatten(allow_returns: bool, leaves: Iterable[object]) -> Problem:
    problem = object.__new__(Problem)
    vars(problem).update(zip(Terms._fields, leaves, strict=True), allow_returns=allow_returns)
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)


def require_problem(problem: object) -> None:
    check_kind("The first argument", problem, Problem, "an inventory.Problem")


def has_capacity(problem: Problem) -> bool:
    return problem.capacity is not None or problem.shared_capacity is not None


def _checked(name: str, value: Numbers) -> Array:
    (array,) = to_host(real_arrays(**{name: value}))
    if name in _RULES and is_concrete(array):
        holds, rule = _RULES[name]
        if not np.all(holds(array)):
            raise ValueError(f"{name} {rule}. It has the value {array[~holds(array)][0]:g}.")
    return array


class Terms(NamedTuple):
    """A problem's parameters as (T, D) arrays; the shared capacity is (T, 1)."""

    rapid_price: Array
    retention: Array
    capacity: Array | None
    shared_capacity: Array | None
    selling_price: Array

    @property
    def service_level(self) -> Array:
        """β: the quantile of demand that is worth stocking."""
        return (self.rapid_price - 1) / (self.rapid_price - self.retention)


def terms_for(problem: Problem, stages: int, dim: int, dtype: DTypeLike) -> Terms:
    def spread(name: str) -> Any:
        if (given := getattr(problem, name)) is None:
            return None
        width = 1 if name == "shared_capacity" else dim
        array = given.reshape(-1, 1) if given.ndim < 2 else given
        if array.ndim > 2 or array.shape[0] not in (1, stages) or array.shape[1] not in (1, width):
            raise ValueError(
                f"{name} is shaped {given.shape}, but demand has {stages} stages and {dim} "
                f"products. Give a number, ({stages},) by stage, (1, {width}) by product, or "
                f"({stages}, {width})."
            )
        return array.astype(dtype) * np.ones((stages, width), dtype)

    return Terms(*map(spread, Terms._fields))


@pytree
class Plan:
    """The best decisions on a tree. Arrays are (nodes, D), in the order of `tree.to_nodes()`.

    Attributes:
        value: the tree's optimal value. It is optimistic; `evaluate` tells what the plan earns.
        orders: what each node orders for the next stage. `orders[0]` is today's; leaves have 0.
            A node of probability 0 has 0 in every array.
        stock, shortage: what is left and what is missing after each node's demand.
        applies: false only if the quantile solver, under `jit`, met a case outside its reach.
            Every other field is then NaN.
    """

    value: Array
    orders: Array
    stock: Array
    shortage: Array
    applies: Array


def demand_pattern(name: str, stages: int, model: str = "gaussian") -> Gaussian | LogNormal:
    """Demand around 100 whose variance equals its mean, with correlation 0.5 between stages."""
    check_choice("pattern", name, _SHAPES)
    check_choice("model for a pattern", model, ("gaussian", "lognormal"))
    check_count("stages", stages, 1000)
    mean, time = _SHAPES[name](np.linspace(0, 1, stages)), np.arange(stages)
    cov = 0.5 ** np.abs(time[:, None] - time) * np.sqrt(np.outer(mean, mean))
    if model == "gaussian":
        return Gaussian(mean, cov)
    log_cov = np.log1p(cov / np.outer(mean, mean))
    return LogNormal(np.log(mean) - np.diag(log_cov) / 2, log_cov)
