import logging

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fbjax.kernels.loops import fold
from fbjax.kernels.sizes import finely, shared_shapes
from fbjax.kernels.staging import algorithm
from fbjax.kernels.tables import put


def tiles(*rows):
    return np.array([rows])


@algorithm()
def doubling(table):
    """Each tile doubles its rows and adds the first row, so the order of the tiles matters."""

    def step(table, rows):
        return put(table, rows, 2 * table[rows] + table[0], rows >= 0)

    batches = [tiles(0, 1), tiles(2, -1, 0), tiles(3, 0)]
    return fold(step, table + 0, batches, "Doubling")


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_tiles_run_in_order_and_skip_their_padding(transform):
    assert_array_equal(transform(doubling)(np.array([1.0, 2, 3, 4, 5])), [27, 5, 9, 17, 5])


def test_reverse_mode_passes_through_tiles():
    gradient = jax.grad(lambda table: doubling(table).sum())(np.ones(5))
    assert_array_equal(gradient, [27 + 1 + 3 + 9, 2, 2, 2, 1])


def test_progress_counts_the_tiles(caplog):
    with caplog.at_level(logging.DEBUG, "fbjax.progress"):
        doubling(np.ones(5))
    assert caplog.messages == [f"Doubling: {done} of 3" for done in range(3)]


def test_shapes_are_shared_only_where_padding_is_cheap():
    shapes = [(8, 8), (4, 4), (2, 2), (1, 16)]
    assert shared_shapes(shapes, [1, 1e9, 1, 1]) == [(8, 8), (4, 4), (4, 4), (1, 16)]
    assert all(size <= finely(size) <= 1.25 * size for size in range(1, 3000))
