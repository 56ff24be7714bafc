"""The result types of distances and bounds."""

import math
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.arguments import warn
from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import safe_root, weighted_mean
from fbjax.kernels import kernel, pytree, static, to_device, to_host

Result = TypeVar("Result", "Distance", "Bound")

OWN_COST = "nested distance at the given cost"
REPLICATES = 8  # of a sampled result, for its standard error
MASS_TOLERANCE = 5e-3  # what the cells of a sampled transport problem may misplace


@pytree
class Distance:
    """A distance, with what it measures and how exact it is.

    Attributes:
        value: the distance; the `order`-th root of an expected cost.
        lower, upper: a range for `quantity`. Sampling error enters as two standard errors.
        stderr: the standard error of `value`; 0 where nothing was sampled.
        converged: false if a solver stopped short. Outside `jit` that also warns.
        quantity: such as "nested distance" or "path distortion".
        kind: "exact"; "bracket", where `lower` and `upper` are certain; "estimate"; or
            "upper bound", where `value` bounds the quantity from above.
        assumption: what `kind` rests on, if anything, such as "if the state is observed".
        scale: the `scale` that the values were divided by, in words; empty for their own units.
    """

    value: Array
    lower: Array
    upper: Array
    stderr: Array
    converged: Array
    quantity: str = static()
    kind: str = static()
    order: int = static()
    assumption: str = static(default="")
    scale: str = static(default="")

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        name = f"{self.quantity} at scale {self.scale}," if self.scale else self.quantity
        return _describe(self, name, f"{self.kind} {self.assumption}".strip())


@pytree
class Bound:
    """A bound on the nested distance, with its terms.

    Attributes:
        terms, weights: for an upper bound or a diagnostic, `value` is Σ weights · terms.
        stderr, converged: as in `Distance`.
        kind: "lower bound", "upper bound", or "diagnostic", which bounds nothing.
    """

    value: Array
    terms: Array
    weights: Array
    stderr: Array
    converged: Array
    name: str = static()
    kind: str = static()
    order: int = static()

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        return _describe(self, self.name, self.kind)


def supported_digits(value: float, stderr: float) -> tuple[str, str]:
    """Format a value and its standard error, up to the error's second digit."""
    decimals = 1 - math.floor(math.log10(stderr))
    if not -9 < decimals < 9:
        return f"{value:.7g}", f"{stderr:.2g}"
    value, stderr, shown = round(value, decimals), round(stderr, decimals), max(decimals, 0)
    return f"{value:.{shown}f}", f"{stderr:.{shown}f}"


def _describe(result: Distance | Bound, name: str, how: str) -> str:
    if np.ndim(result.value) or not is_concrete(result):
        return repr(result)
    result, value = to_host(result), f"{float(result.value):.7g}"
    if 0 < result.stderr < np.inf and np.isfinite(result.value):
        value, error = supported_digits(float(result.value), float(result.stderr))
        how += f", standard error {error}"
    elif isinstance(result, Distance) and result.kind in ("bracket", "estimate"):
        how += f", from {float(result.lower):.7g} to {float(result.upper):.7g}"
    if not result.converged:
        how += ", NOT CONVERGED"
    name = name.rstrip(",") if name.startswith(OWN_COST) else f"{name} of order {result.order}"
    return f"{name}: {value} ({how})"


def reported(result: Result) -> Result:
    """Prepare a result for the user, with a warning if it is known not to have converged."""
    if is_concrete(result) and not result.converged:
        if not np.isfinite(np.asarray(result.value)):
            raise ValueError(
                "The distance is not finite: the tree or the process holds NaN or infinity."
            )
        warn(
            f"A solver stopped before it converged: {result}. Between trees, use "
            'solver="exact"; with float32, try float64.'
        )
    return to_device(result)


def exact(cost: Array, order: int, quantity: str = "nested distance") -> Distance:
    value = safe_root(cost, order)
    return Distance(value, value, value, 0 * value, abs(value) < np.inf, quantity, "exact", order)


@kernel("order", "kind", "quantity")
def sampled(
    costs: Array,
    order: int,
    kind: str,
    quantity: str = "nested distance",
    converged: Array | bool = True,
) -> Distance:
    """Estimate a distance from independent replicates (first axis) of one or many costs."""
    costs = costs.reshape(len(costs), -1).mean(1)
    mean, error = weighted_mean(costs, jnp.full_like(costs, 1 / len(costs)))
    return estimate(mean, error, order, kind, quantity, converged)


@kernel("order", "kind", "quantity")
def estimate(
    cost: Array, error: Array, order: int, kind: str, quantity: str, converged: Array | bool = True
) -> Distance:
    """Make a distance of its expected cost and that cost's standard error."""
    value = safe_root(cost, order)
    stderr = lax.stop_gradient(safe_root(cost + error, order) - value)
    lower = 0 * value if kind == "upper bound" else (value - 2 * stderr).clip(0)
    converged = converged & (abs(value) < np.inf)
    return Distance(value, lower, value + 2 * stderr, stderr, converged, quantity, kind, order)
