"""Running under a mesh with explicit axes, as `jax.make_mesh` makes them.

There JAX asks each loop and scatter how it is sharded. Inside a public call the axes are therefore
made automatic, so that the compiler decides.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AbstractMesh, PartitionSpec, auto_axes

Function = TypeVar("Function", bound=Callable[..., Any])


def on_any_mesh(function: Function) -> Function:
    """Decorate a public call that JAX may transform, so that it accepts explicit axes."""

    @functools.wraps(function)
    def run(*args: object, **named: object) -> Any:
        leaves = jax.tree.leaves((args, named))
        meshes = (jax.typeof(x).sharding.mesh for x in leaves if isinstance(x, jax.core.Tracer))
        if mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None):
            try:
                return _with_automatic_axes(function, (args, named), mesh)
            except ValueError as error:
                # A user's function may close over an array, whose axes stay explicit.
                if not _is_about_a_mesh(error):
                    raise
        try:
            return function(*args, **named)
        except Exception as error:
            if not _is_about_a_mesh(error):
                raise
            raise ValueError(
                "A function that fbjax calls closes over an array that is sharded on an explicit "
                "mesh. Use `jax.shard_map`, or give `jax.make_mesh` the axis type `AxisType.Auto`. "
                "A step function or a rule can also take that array in `args`."
            ) from error

    return cast(Function, run)


def _with_automatic_axes(function: Callable[..., Any], arguments: Any, mesh: AbstractMesh) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    tracers = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}

    def call(tracers: dict[int, Any]) -> Any:
        args, named = jax.tree.unflatten(structure, [tracers.get(*x) for x in enumerate(leaves)])
        return function(*args, **named)

    with jax.sharding.use_abstract_mesh(mesh):
        return auto_axes(call, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(tracers)


def _is_about_a_mesh(error: Exception) -> bool:
    """Recognise a mesh's errors by their text, as JAX gives them no public type."""
    signs = ("context mesh", "not found in mesh", "out_sharding=")
    return any(sign in str(error).lower() for sign in signs)
