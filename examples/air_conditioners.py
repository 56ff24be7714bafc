"""Making air conditioners for an uncertain demand: how large must the lattice be?

    python examples/air_conditioners.py [PICTURE]

The parameters are those of mpi-sppy's example `aircond`. The least expected cost is 1255.23.
"""

import sys

import cvxpy as cp
import jax.numpy as jnp
from jax import Array

import fbjax as fb

STAGES = 5  # after the first period, whose demand is known


def demand() -> fb.Process:
    def step(level: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        level = jnp.clip(level + 40 * noise[0], 0, 400)
        return level, level

    return fb.StateSpace(step, STAGES, 200.0)


def period(t: int, demand: cp.Expression, before: cp.Expression) -> tuple:
    regular = cp.Variable(name="regular", bounds=[0, 200])
    overtime = cp.Variable(name="overtime", nonneg=True)
    stock = before + regular + overtime - demand[0]
    holding = 0.5 if t < STAGES else -0.8  # the last stock is sold
    cost = regular + 3 * overtime + holding * stock + (5 + holding) * cp.neg(stock)
    return cost, [], stock


PROGRAM = fb.Program(period, start=200)

if __name__ == "__main__":
    policies = {n: PROGRAM.solve(fb.lattice(demand(), n, root=200)) for n in (2, 4, 8, 15, 30)}
    table = PROGRAM.compare(policies, demand().sample(1, 2000))
    print(table.round(2).to_string())
    if len(sys.argv) > 1:
        fb.plot_costs(table).savefig(sys.argv[1])
