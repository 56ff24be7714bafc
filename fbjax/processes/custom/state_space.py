"""A process given as a state and a step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.typing import ArrayLike, DTypeLike

from fbjax.basics.arguments import check_count, warn
from fbjax.basics.checks import Numbers, is_concrete
from fbjax.basics.numerics import indices, ndtr
from fbjax.kernels import cond, kernel, on_any_mesh, padded_to, pytree, repeated, scan, take
from fbjax.processes.base import Process
from fbjax.processes.custom.filtering import Proposals, propose, resampled
from fbjax.processes.custom.user_step import UserDynamics, explaining_tracers, record
from fbjax.processes.dynamics import Belief, State, Traits
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import sobol_normals

_NODE_PARTICLES, _NODE_PROPOSALS = 64, 512  # for each node of a tree
_PARTICLES = 8192  # for one history
_FEWEST_PARTICLES = 20  # that must carry the weight
_LARGEST_MISS = 0.05  # of a stage's spread


class StateSpace(Process):
    """A process given by `step(state, t, noise, *args) -> (state, value)`, a JAX function.

    `state` is an array or a pytree of arrays whose shapes never change, and begins as `start`.
    `t` is a traced integer, 0 at the first stage: index JAX arrays with it, and use `jnp.where`
    in place of `if`. `noise` holds `noise_dim` fresh standard normals, and `value` has `dim`
    entries. The time to compile does not depend on `stages`.

    The state may hold what the values do not show, such as a volatility or a regime. A nested
    distance, and the method that lowers it, then assume that a planner sees the state too.

    Pass parameters in `args`: new values then reuse the compiled code.

    >>> def step(state, t, noise, pull):
    ...     price, log_volatility = state
    ...     price = price + jnp.exp(log_volatility) * noise[0]
    ...     return (price, pull * log_volatility + 0.3 * noise[1]), price
    >>> process = StateSpace(step, 24, start=(100.0, 0.0), noise_dim=2, args=(0.9,))
    >>> process.sample(jax.random.key(0), 5).shape
    (5, 24, 1)
    """

    _leaves = ("start", "args")

    def __init__(
        self,
        step: Callable[..., tuple[State, ArrayLike]],
        stages: int,
        start: State,
        dim: int = 1,
        noise_dim: int | None = None,
        args: tuple[object, ...] = (),
    ) -> None:
        noise_dim = dim if noise_dim is None else noise_dim
        for name, count in (("stages", stages), ("dim", dim), ("noise_dim", noise_dim)):
            check_count(name, count)
        self.stages, self.dim, self._noise_dim = stages, dim, noise_dim
        start = jax.tree.map(_list_as_array, start, is_leaf=_is_list_of_numbers)
        self.step, self.start, self.args = step, start, tuple(args)
        leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in jax.tree.leaves(start)]
        if any(x.dtype.kind not in "fiub" for x in leaves):
            raise ValueError(f"start must be numbers, arrays or a pytree of them, not {start!r}.")
        if is_concrete(leaves) and not all(np.isfinite(x).all() for x in leaves):
            raise ValueError(f"start holds NaN or infinity: {start!r}. Replace that value.")

    @property
    def dtype(self) -> DTypeLike:
        """The dtype of the floating-point arrays in `start`, or JAX's default."""
        dtypes = [getattr(x, "dtype", np.dtype(int)) for x in jax.tree.leaves(self.start)]
        floats = [dtype for dtype in dtypes if dtype.kind == "f"]
        dtype = np.result_type(*floats, np.float32) if floats else float
        return jax.dtypes.canonicalize_dtype(dtype)

    @on_any_mesh
    def conditional(self, history: Numbers) -> "StateSpace":
        """The law of the remaining stages, from 8,192 states that a particle filter infers.

        One more noise coordinate picks among them. Outside `jit`, a history that the filter cannot
        explain gives a warning.
        """
        history = self._history(history)
        if not len(history):
            return self
        passed: Any
        if isinstance(self.step, _ResumedStep):
            particles, passed, *args = self.args
            changes = {"step": self.step.step, "_noise_dim": self._noise_dim - 1}
            whole = self._replace(args=tuple(args), **changes)
            dynamics = whole._make_dynamics()
        else:
            whole, passed, dynamics = self, np.int32(0), self._make_dynamics()
            particles = repeated(dynamics.first_state, (_PARTICLES,))
        dynamics = dataclasses.replace(dynamics, sizes=(self._horizon, *dynamics.sizes[1:]))
        t, padded = len(history), padded_to(history, self._horizon)
        particles, first, misses, effective_sizes = _filtered(
            dynamics, particles, passed, padded, t
        )
        if is_concrete(misses):
            _warn_of_unexplained(np.asarray(misses)[:t], np.asarray(effective_sizes)[:t])
        return self._after(
            history,
            step=_ResumedStep(whole.step, self._horizon),
            start=first,
            args=(particles, passed + np.int32(t), *whole.args),
            _noise_dim=whole._noise_dim + 1,
        )

    def _starts(self) -> list[Array]:
        return [x for x in jax.tree.leaves(self.start) if np.size(x) in (1, self.dim)]

    def _make_dynamics(self) -> "_StateSpaceDynamics":
        inputs = (ShapeDtypeStruct((), np.int32), ShapeDtypeStruct((self._noise_dim,), self.dtype))
        with explaining_tracers():
            start = self._broadcast_start(inputs)

        def checked_step(state: State, *rest: object) -> tuple[State, Array]:
            new, value = self._step(state, *rest)
            return jax.tree.map(_shaped_like, new, state), value

        step = record(checked_step, self.step, (start, *inputs), self.args)
        return _StateSpaceDynamics(
            step, (self.stages, self.dim, self._noise_dim), self.dtype, start
        )

    def _step(self, state: State, *rest: object) -> tuple[State, Array]:
        result = self.step(state, *rest)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError("The step function must return a pair: the next state, and the value.")
        new, value = result[0], jnp.atleast_1d(jnp.asarray(result[1]))
        if value.shape != (self.dim,):
            raise ValueError(
                f"The step function returned a value shaped {value.shape}, not ({self.dim},). "
                "Correct it or set `dim`."
            )
        new = jnp.asarray(new) if isinstance(new, list) and isinstance(state, Array) else new
        if str(jax.tree.structure(new)) != str(jax.tree.structure(state)):
            raise ValueError(
                f"The step function returned a state built as {jax.tree.structure(new)}, but "
                f"start is built as {jax.tree.structure(state)}. Make them alike."
            )
        return new, value.astype(self.dtype)

    def _broadcast_start(self, inputs: tuple[ShapeDtypeStruct, ...]) -> State:
        """`start` in the form that `step` gives it, so that 0 can stand for a vector of floats."""
        start = jax.tree.map(self._as_state, self.start)
        for _ in range(len(jax.tree.leaves(start))):
            after = jax.eval_shape(lambda *all: self._step(*all)[0], start, *inputs, *self.args)
            before, start = start, jax.tree.map(self._widened, start, after)
            if all(jax.tree.leaves(jax.tree.map(lambda a, b: a is b, before, start))):
                break
        return start

    def _as_state(self, leaf: ArrayLike) -> Array:
        array: Any = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        dtype = self.dtype if array.dtype.kind == "f" else array.dtype
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))

    def _widened(self, leaf: Array, after: ShapeDtypeStruct) -> Array:
        if leaf.dtype.kind != after.dtype.kind and leaf.dtype.kind != "f":
            return leaf.astype(self.dtype if after.dtype.kind == "f" else after.dtype)
        grows = leaf.ndim == 0 and after.ndim > 0
        return jnp.broadcast_to(leaf, after.shape) if grows else leaf


@kernel()
def _filtered(
    dynamics: "_StateSpaceDynamics", particles: State, passed: Array, history: Array, known: Array
) -> tuple[State, State, Array, Array]:
    """The particles after `known` stages, and the first; by stage, the miss and effective size."""
    # Neighbours descend from one state, and should not all get noise of the same width.
    shuffle = np.random.default_rng(0).permutation(_PARTICLES)

    def observe(states: State, stage: tuple[Array, Array]) -> tuple[State, tuple[Array, Array]]:
        found = dynamics.proposals(take(states, shuffle), _PARTICLES, *stage)
        effective_size = 1 / (lax.stop_gradient(found.weights) ** 2).sum()
        return resampled(found, _PARTICLES), (found.miss, effective_size)

    def if_known(states: State, stage: tuple[Array, Array]) -> tuple[State, tuple[Array, Array]]:
        skipped = (states, (jnp.zeros((), history.dtype),) * 2)
        return cond(stage[0] < passed + known, lambda: observe(states, stage), lambda: skipped)

    particles, found = scan(if_known, particles, (passed + indices(len(history)), history))
    # In this order, the next value moves smoothly with the noise that picks a state.
    particles = take(particles, dynamics.by_next_value(particles, _PARTICLES, passed + known))
    return particles, take(particles, 0), *found


def _warn_of_unexplained(misses: np.ndarray, effective_sizes: np.ndarray) -> None:
    if (missed := ~(misses <= _LARGEST_MISS)).any():
        stage, cause = missed.argmax(), "no state that the filter holds can give its value"
    elif (thin := effective_sizes < _FEWEST_PARTICLES).any():
        stage = thin.argmax()
        cause = f"only {effective_sizes[stage]:.0f} of {_PARTICLES:,} states make its value likely"
    else:
        return
    warn(
        f"The model cannot explain stage {stage + 1} of the history: {cause}. The forecast may be "
        "far off. Check the history's units and `start`, or give the step more noise."
    )


@dataclasses.dataclass(frozen=True)
class _ResumedStep:
    """A step function that starts after `passed` stages, from one of the particles."""

    step: Callable[..., tuple[State, ArrayLike]]
    horizon: int

    def __call__(
        self, state: State, t: Array, noise: Array, particles: State, passed: Array, *args: object
    ) -> tuple[State, ArrayLike]:
        pick = jnp.minimum((ndtr(noise[-1]) * _PARTICLES).astype(jnp.int32), _PARTICLES - 1)
        state = jax.tree.map(lambda x, y: jnp.where(t == 0, x, y), take(particles, pick), state)
        return self.step(state, jnp.minimum(t + passed, self.horizon - 1), noise[:-1], *args)


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        isinstance(x, int | float) or _is_list_of_numbers(x) for x in node
    )


def _list_as_array(node: object) -> object:
    return np.asarray(node) if isinstance(node, list) else node


def _shaped_like(new: ArrayLike, old: Array) -> Array:
    if jnp.shape(new) != old.shape and not jnp.size(new) == old.size == 1:
        raise ValueError(
            f"The step function turned a state shaped {old.shape} into one shaped "
            f"{jnp.shape(new)}. A state must keep its shape: give `start` that of every stage."
        )
    return jnp.asarray(new, old.dtype).reshape(old.shape)


@pytree
class _StateSpaceDynamics(UserDynamics):
    """A state space's belief is a set of particles: states that could have given the history."""

    first_state: State

    @property
    def traits(self) -> Traits:
        return Traits(finite=False, hidden=True, tried_states=4 * _NODE_PROPOSALS)

    def start(self) -> State:
        return self.first_state

    def step(self, state: State, t: Array, noise: Array) -> tuple[State, Array]:
        return self.user_step(state, jnp.asarray(t, jnp.int32), noise)

    def first_belief(self) -> Belief:
        return repeated(self.first_state, (_NODE_PARTICLES,))

    def states(self, belief: Belief, count: int) -> State:
        # Each particle gets a run of consecutive Sobol points, which is well spread by itself.
        return take(belief, np.arange(count) * _NODE_PARTICLES // count)

    def observe(self, belief: Belief, t: Array, value: Array) -> Belief:
        states = take(belief, np.arange(_NODE_PROPOSALS) % _NODE_PARTICLES)
        found = self.proposals(states, _NODE_PROPOSALS, t, value)
        # So few draws keep the mean only if they run through the states in order.
        next_stage = jnp.minimum(t + 1, self.stages - 1)
        order = self.by_next_value(found.states, _NODE_PROPOSALS, next_stage)
        states, weights = take((found.states, found.weights), order)
        return resampled(found._replace(states=states, weights=weights), _NODE_PARTICLES)

    def by_next_value(self, states: State, count: int, t: Array) -> Array:
        """The order of the states by the value that they give at stage t, without noise."""
        no_noise = jnp.zeros(self.noise_dim, self.dtype)
        values = jax.vmap(self.step, (0, None, None), axis_size=count)(states, t, no_noise)[1]
        return jnp.argsort(lax.stop_gradient(values[:, 0]))

    def proposals(self, states: State, count: int, t: Array, value: Array) -> Proposals:
        seed = seeds.derive(jnp.uint32(0), t)
        normals = sobol_normals(seed, count, (self.noise_dim,), self.dtype)
        return propose(lambda state, noise: self.step(state, t, noise), states, normals, value)
