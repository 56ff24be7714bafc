"""A stage's features as a JAX function, for the functions of `value` and `args` that are common."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from jax import Array

from fbjax.kernels.precision import product
from fbjax.programs.reader.features import StageFeatures, dense
from fbjax.programs.reader.rewriting import SPECIAL_PRODUCTS


def _along(reduction: Callable[..., Array]) -> Callable[..., Array]:
    return lambda atom, x: reduction(x, atom.axis, keepdims=atom.keepdims)


def _plain(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda _, *inputs: function(*inputs)


def _folded(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda _, *inputs: functools.reduce(function, inputs)


# By the name of CVXPY's class. Any other atom that is linear is found by probing it.
_ATOMS: dict[str, Callable[..., Array]] = {
    "AddExpression": _folded(jnp.add),
    "NegExpression": _plain(jnp.negative),
    "multiply": _plain(jnp.multiply),
    "MulExpression": lambda _, a, b: product(a, b) if jnp.ndim(a) and jnp.ndim(b) else a * b,
    "DivExpression": _plain(jnp.divide),
    "index": lambda atom, x: x[atom.key],
    "special_index": lambda atom, x: x.ravel()[np.arange(x.size).reshape(x.shape)[atom.key]],
    "Promote": lambda atom, x: jnp.broadcast_to(x, atom.shape),
    "Sum": _along(jnp.sum),
    "Power": lambda atom, x: x ** float(atom.p.value),
    "exp": _plain(jnp.exp),
    "log1p": _plain(jnp.log1p),
    "log": _plain(jnp.log),
    "logistic": _plain(jax.nn.softplus),
    "abs": _plain(jnp.abs),
    "maximum": _folded(jnp.maximum),
    "minimum": _folded(jnp.minimum),
    "max": _along(jnp.max),
    "min": _along(jnp.min),
    "Prod": _along(jnp.prod),
    "norm1": _along(lambda x, *axis, **kept: jnp.sum(abs(x), *axis, **kept)),
    "norm_inf": _along(lambda x, *axis, **kept: jnp.max(abs(x), *axis, **kept)),
    "Pnorm": lambda atom, x: _along(jnp.sum)(atom, abs(x) ** float(atom.p)) ** (1 / float(atom.p)),
    "quad_over_lin": lambda atom, x, y: _along(jnp.sum)(atom, x**2) / y,
}


def traced_features(features: StageFeatures, values: Array, known: Mapping[int, Array]) -> Array:
    """`Features.at` in JAX. A factor of the wrong sign becomes NaN."""

    def at(value: Array) -> Array:
        leaves, parts = {**known, features.value.id: value}, [jnp.ones(1), value]
        for part in features.parts:
            found = jnp.ravel(_traced(part.expression, leaves, features.t), "F")
            parts.append(found * jnp.where(part.needed_sign * found < 0, np.nan, 1))
        return jnp.concatenate(parts)

    return jax.vmap(at)(values)


def _traced(part: Any, leaves: Mapping[int, Array], t: int) -> Any:
    if isinstance(part, cp.Parameter):
        return leaves[part.id]
    if not part.parameters():
        return jnp.asarray(dense(part.value), float)
    inputs = [_traced(x, leaves, t) for x in part.args]
    for kind in type(part).__mro__:
        if kind.__name__ in _ATOMS:
            return jnp.reshape(_ATOMS[kind.__name__](part, *inputs), part.shape)
    if not isinstance(part, AffAtom) or isinstance(part, SPECIAL_PRODUCTS):
        raise ValueError(
            f'Stage {t} applies {type(part).__name__} to `value` or `args`, and solver="jax" has '
            'no form of that function. Use solver="highs", or compute it before the solve.'
        )
    entries = jnp.concatenate([x.ravel() for x in inputs])
    return product(entries, _matrix_of(part)).reshape(part.shape)


def _matrix_of(atom: Any) -> np.ndarray:
    """The matrix of a linear atom, from all its inputs' entries to its own."""
    shapes = [x.shape for x in atom.args]
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def image(unit: np.ndarray) -> np.ndarray:
        inputs = map(np.reshape, np.split(unit, ends[:-1]), shapes)
        return np.ravel(dense(atom.numeric(list(inputs))))

    return np.array([image(unit) for unit in np.eye(ends[-1])])


def form_of(features: StageFeatures) -> Hashable:
    """Stages of equal forms have the same features, so one traced function serves them."""
    numbers = {x.id: i for i, x in enumerate([features.value, *features.args])}

    def form(part: Any) -> Any:
        if isinstance(part, cp.Parameter):
            return numbers.get(part.id, (part.id,))
        if not part.parameters():
            return part.shape, np.asarray(dense(part.value), float).tobytes()
        with np.printoptions(threshold=2**31, precision=17):
            return type(part), part.shape, repr(part.get_data()), *map(form, part.args)

    return tuple((form(part.expression), part.needed_sign) for part in features.parts)
