"""The derivative of the barrier iteration's result, by the implicit function theorem.

At any barrier the optimum is smooth in the problem. One more Newton step, with its matrix held
fixed, has that derivative. So nothing of the iteration is stored.
"""

import jax
from jax.custom_derivatives import zero_from_primal

from fbjax.programs.interior.barrier import Result, minimise, newton_step
from fbjax.programs.interior.problem import Point, Problem, residuals_of
from fbjax.programs.interior.recursion import factorise


@jax.custom_jvp
def optimum(problem: Problem) -> Result:
    """`minimise`, with the derivative of x, y and w."""
    return _without_derivative(problem)


@optimum.defjvp
def _optimum_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Result, Result]:
    (problem,), result = primals, _without_derivative(*primals)
    point = result.point
    factors = factorise(problem, point)

    def step(moved: Problem) -> Point:
        change = moved.barrier - point.w * moved.room
        return newton_step(problem, point, factors, residuals_of(moved, point), change)

    return result, Result(jax.jvp(step, primals, tangents)[1], zero_from_primal(result.status))


_without_derivative = jax.custom_jvp(minimise)


@_without_derivative.defjvp
def _refusal(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Result, Result]:
    raise ValueError("The solution of a Program has first derivatives only.")
