"""The solution on a tree."""

from jax import Array

from fbjax.kernels import pytree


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
