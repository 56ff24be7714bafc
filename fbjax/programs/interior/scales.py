"""Units for the interior-point method, which must follow numbers that are traced.

The fit is that of `linear/scales.py`, in JAX. Each column, each row and the cost have a unit.
Their logarithms bring those of the stage's numbers as near to 0 as they can, in the median.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import segment_sum
from fbjax.kernels import repeat_while, scan, take, varying
from fbjax.linear.scales import BOUND_WEIGHT, COST_WEIGHT, ENTRY_WEIGHT, RHS_WEIGHT
from fbjax.programs.interior.layout import Sizes, StageTerms

_ONE, COST_UNIT = 0, 1  # the first units; `_ONE` is held at 1
_SIGNS = np.array([[1.0], [1], [-1]])  # a number is scaled by two units, over a third
_ROUNDS = 8
_INACTIVE_WEIGHT = 1e-3


class UnitIndex(NamedTuple):
    """The index of the unit of each column, row and number."""

    columns: Any  # for each stage's (z, u, v)
    rows: Any  # with the dense rows last
    numbers: Any  # (3, stages, vector)
    # Each number that is not always 0 gives an equation.
    places: Any  # in all stages' vectors, then the start, then the simple entries
    equations: Any  # (3, places)
    priority: Any
    is_inequality: Any


def units_of(terms: StageTerms, sizes: Sizes) -> UnitIndex:
    stages, own = len(terms.place), sizes.width + sizes.rows
    new = 2 + sizes.state + np.arange(stages * own).reshape(stages, own)
    before = np.vstack([2 + np.arange(sizes.state), new[:-1, : sizes.state]])
    columns, ordinary = np.hstack([before, new[:, : sizes.width]]), new[:, sizes.width :]
    # A dense row has the unit of its slack.
    zu, simple, dense = np.split(columns, sizes.state + np.cumsum([sizes.dense, sizes.simple]), 1)
    rows, quadratic = np.hstack([ordinary, dense]), zu[:, : zu.shape[1] * sizes.quadratic, None]
    blocks = {
        "costs": (columns, _ONE, COST_UNIT, COST_WEIGHT),
        "offset": (np.full((stages, 2), _ONE), _ONE, _ONE, 0),
        "hessian": (quadratic, zu[:, None], COST_UNIT, COST_WEIGHT),
        "coupling": (zu[:, None], _ONE, ordinary[..., None], ENTRY_WEIGHT),
        "rhs": (_ONE, _ONE, rows, RHS_WEIGHT),
        "dense_rows": (zu[:, None, sizes.state :], _ONE, dense[..., None], ENTRY_WEIGHT),
        "distances": (_ONE, _ONE, columns[:, None, sizes.state :].repeat(2, 1), BOUND_WEIGHT),
    }
    vectors = np.concatenate([_flat(blocks[name], stages) for name in sizes.blocks], axis=2)
    start = _flat((_ONE, _ONE, before[0], RHS_WEIGHT), 1)
    entries = _flat((simple[:, None], _ONE, ordinary[..., None], ENTRY_WEIGHT), 1)
    every = np.hstack([x.reshape(4, -1) for x in (vectors, start, entries)])

    used = np.zeros(vectors.shape[1:], bool)
    used[np.arange(stages)[:, None], terms.place] = True
    places = np.flatnonzero(np.concatenate([used, np.ones(sizes.state), terms.simple], axis=None))
    tables = (columns, rows, vectors[:3], places, every[:3, places])
    at, inequalities = sizes.places(), np.zeros(used.shape, bool)
    inequalities[:, at["distances"]], inequalities[:, at["rhs"]] = True, terms.is_inequality
    is_inequality = np.isin(places, np.flatnonzero(inequalities))
    return UnitIndex._make((*(x.astype(np.int32) for x in tables), every[3, places], is_inequality))


def _flat(block: tuple, count: int) -> np.ndarray:
    parts = np.broadcast_arrays(*block)
    return np.reshape(parts, (4, count, parts[0].size // count))


def fit_units(units: UnitIndex, sizes: Sizes, typical: Array, start: Array, simple: Array) -> Array:
    """The size of each unit, given the numbers' typical values (stages, vector)."""
    count = 2 + sizes.state + len(typical) * (sizes.width + sizes.rows)
    found = take(jnp.concatenate([typical, start, simple], axis=None), units.places)
    is_cap, found = units.is_inequality & (found > 0), abs(found)
    logs, priority = jnp.log2(jnp.where(found > 0, found, 1)), units.priority * (found > 0)
    signs = _SIGNS * (units.equations != _ONE)
    logs, priority, signs, equations = varying((logs, priority, signs, units.equations))

    def of_numbers(log_units: Array) -> Array:
        return (signs * take(log_units, equations)).sum(0)

    def by_unit(terms: Array) -> Array:
        return segment_sum(terms.ravel(), equations.ravel(), count)

    def weighed(binding: Array | float) -> Array:
        """A cap, which 0 obeys, may be idle. Its number says only that the unit is no larger."""
        return priority * jnp.where(is_cap, binding + _INACTIVE_WEIGHT, 1)

    def refit(weights: Array, _: None) -> tuple[Array, Array]:
        """Weighted least squares, after which numbers that stay far from 1 lose weight."""
        log_units = _conjugate_gradients(
            lambda x: by_unit(signs * weights * of_numbers(x)) + 1e-9 * x,
            right=-by_unit(signs * weights * logs),
            diagonal=by_unit(signs**2 * weights) + 1e-9,
        )
        left = of_numbers(log_units) + logs
        return weighed(jax.nn.sigmoid(-2 * left)) / jnp.sqrt(1 + left**2), log_units

    return 2 ** scan(refit, weighed(0.0), length=_ROUNDS)[1][-1]


def _conjugate_gradients(times: Callable[[Array], Array], right: Array, diagonal: Array) -> Array:
    """Solve a positive definite system. Under `vmap`, JAX's own `cg` would round to float32."""

    def solve(times: Callable[[Array], Array], right: Array) -> Array:
        def go_on(state: tuple) -> Array:
            return (state[3] > 1e-14 * first) & (state[4] < 10 * len(right))

        def step(state: tuple) -> tuple:
            x, residual, direction, size, count = state
            image = times(direction)
            length = size / (direction * image).sum()
            residual -= length * image
            new_size = (residual**2 / diagonal).sum()
            following = residual / diagonal + new_size / size * direction
            return x + length * direction, residual, following, new_size, count + 1

        first = (right**2 / diagonal).sum()
        start = (0 * right, right, right / diagonal, first, np.int32(0))
        return repeat_while(go_on, step, start)[0]

    return lax.custom_linear_solve(times, right, solve, symmetric=True)
