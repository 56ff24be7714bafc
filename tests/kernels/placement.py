"""Checks that need two devices. `test_plain_jax` runs them in a process of their own."""

import tempfile

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import fbjax as fb


def step(level, t, noise, size):
    return (level + size * noise[0],) * 2


def moment(tree):
    values, probs = tree.scenarios()
    return probs @ (values**2).sum((1, 2))


def on_device_1():
    second = jax.devices()[1]
    mean, cov = jax.device_put((jnp.zeros(2), jnp.array([[1, 0.5], [0.5, 1]])), second)
    process, walk = fb.Gaussian(mean, cov), jax.device_put(fb.random_walk(2), second)
    trees = [fb.quantize(process, [3, 2], root=1), fb.quantize(walk, [3, 2], "matched")]
    results = (*trees, fb.lattice(walk, 3, "cells"), fb.nested_distance(process, trees[0]))
    assert all(leaf.devices() == {second} for leaf in jax.tree.leaves(results))


def sharded(job):
    sizes, cases = jnp.array([0.2, 0.4]), PartitionSpec("cases")
    mesh = Mesh(np.array(jax.devices()), ("cases",))
    both = jax.shard_map(lambda x: job(x[0])[None], mesh=mesh, in_specs=cases, out_specs=cases)
    found = jax.jit(both)(sizes)
    assert_allclose(found[1], job(sizes[1]), rtol=1e-3)
    assert found[0] != found[1]


def scored(size, method):
    process = fb.random_walk(2, noise_cov=size)
    return fb.nested_distance(process, fb.quantize(process, [3, 2], method)).value


def lognormal(size, method):
    process = fb.geometric_brownian_motion(2, size * jnp.array([1, 2]))
    return fb.nested_distance(process, fb.quantize(process, [3, 3], method), samples=2**10).value


def between_trees(size):
    walks = (fb.random_walk(2, noise_cov=x * jnp.ones(2)) for x in (size, 1.0))
    a, b = (fb.quantize(walk, [3, 2], "monte-carlo") for walk in walks)
    plan = fb.inventory.solve(fb.inventory.Problem(2, 0.5, allow_returns=True), a)
    return fb.nested_distance(a, b).value + plan.value + fb.bounds.stagewise(a, b).value


def own_step(size):
    return moment(fb.quantize(fb.StateSpace(step, 2, 0.0, args=(size,)), [3, 2], "monte-carlo"))


def newsvendor(t, demand, order, price):
    if t == 0:
        return 0, [], cp.Variable(name="order")
    return cp.square(order - demand[0]) + price * order, [], None


def programs():
    """The best order is the mean demand less half the price."""
    program = fb.Program(newsvendor, 0, args=(1,))
    tree = fb.Tree.from_nodes([-1, 0, 0], [1, 0.25, 0.75], [0, 1, 5])
    mesh, cases = jax.make_mesh((2,), ("cases",)), PartitionSpec("cases")

    def order(price):
        return program.solve(tree, solver="jax", args=(price,), smoothing=0.01).variables["order"][
            0
        ]

    def total(factor, prices):
        own = jax.vmap(lambda factor, price: order(factor * price), (None, 0))
        return jax.shard_map(own, in_specs=(PartitionSpec(), cases), out_specs=cases)(
            factor, prices
        ).sum()

    with jax.set_mesh(mesh):
        found = jax.jit(jax.value_and_grad(total))(1.0, jax.device_put(jnp.arange(4.0), cases))
    assert_allclose(found, (13, -3), rtol=1e-5)

    def case(key, price):
        assert isinstance(price, jax.core.Tracer), "the sweep runs case by case"
        return {"order": order(price)}

    with tempfile.TemporaryDirectory() as folder:
        table = fb.sweep({"grid": {"price": [0.0, 1, 2]}, "batch": 2}, f"{folder}/x", function=case)
    assert_allclose(table["order"], 4 - table["price"] / 2, rtol=1e-5)


def quick():
    on_device_1()
    sharded(jax.grad(lambda size: scored(size, "nested")))
    sharded(own_step)


def thorough():
    def simulated(size, method):
        process = fb.Simulator(lambda history, noise: size * (history.sum() + noise), 2)
        return moment(fb.quantize(process, [3, 2], method))

    for method in ("forward-backward", "nested", "matched", "quasi-monte-carlo"):
        sharded(lambda size, method=method: lognormal(size, method))
    sharded(jax.grad(lambda size: scored(size, "forward-backward")))
    sharded(jax.grad(lambda size: lognormal(size, "nested")))
    sharded(lambda size: simulated(size, "nested"))
    sharded(lambda size: moment(fb.quantize(fb.StateSpace(step, 2, 0.0, args=(size,)), [3, 2])))
    sharded(between_trees)
    sharded(jax.grad(between_trees))
    sharded(lambda size: fb.lattice(fb.geometric_brownian_motion(3, size), 5).values.sum())
    sharded(lambda size: fb.lattice(fb.geometric_brownian_motion(3, size), 5, "cells").values.sum())
