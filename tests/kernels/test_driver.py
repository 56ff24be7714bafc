import functools
import logging
import os
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fbjax as fb
from fbjax.kernels.compiling import jit_if_traced
from fbjax.kernels.devices import ACCELERATOR, settings_of
from fbjax.kernels.driver import run_tiles
from fbjax.kernels.sizes import fine_size, shared_shapes
from fbjax.kernels.tables import put
from fbjax.kernels.threads import in_threads
from fbjax.traversal.nodes import _planned, in_tree
from fbjax.traversal.tiles import Work, tiles
from tests.support import UNEVEN_B


class Tile(NamedTuple):
    t: np.ndarray
    rows: np.ndarray


@jit_if_traced()
def doubling(table):
    """Each tile doubles its rows and adds the first row, so the order of the tiles matters."""
    stages = enumerate([(0, 1), (2, -1, 0), (3, 0)])
    return run_tiles(
        lambda table, tile: (table[tile.rows], table[0]),
        lambda rows: 2 * rows[0] + rows[1],
        lambda table, tile, new: put(table, tile.rows, new, tile.rows >= 0),
        jnp.asarray(table),
        [Tile(np.array([t]), np.array([rows])) for t, rows in stages],
        "Doubling",
    )


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_tiles_run_in_order_and_skip_their_padding(transform):
    assert_array_equal(transform(doubling)(np.array([1.0, 2, 3, 4, 5])), [27, 5, 9, 17, 5])


def test_reverse_mode_passes_through_tiles():
    gradient = jax.grad(lambda table: doubling(table).sum())(np.ones(5))
    assert_array_equal(gradient, [27 + 1 + 3 + 9, 2, 2, 2, 1])


def test_progress_counts_the_tiles(caplog):
    with caplog.at_level(logging.DEBUG, "fbjax.progress"):
        doubling(np.ones(5))
    assert caplog.messages == [f"Doubling: {done} of 3" for done in range(4)]


def test_shapes_are_shared_only_where_padding_is_cheap():
    shapes = [(8, 8), (4, 4), (2, 2), (1, 16)]
    assert shared_shapes(shapes, [1, 1e9, 1, 1]) == [(8, 8), (4, 4), (4, 4), (1, 16)]
    assert all(size <= fine_size(size) <= 1.25 * size for size in range(1, 3000))


def test_a_scatter_that_says_its_rows_are_unique_gets_unique_rows(monkeypatch):
    scatter, seen = type(jnp.zeros(1).at[0]).set, []

    def checked(place, values, **options):
        if options.get("unique_indices"):
            seen.append(np.unique(place.index).size == np.size(place.index))
        return scatter(place, values, **options)

    monkeypatch.setattr(type(jnp.zeros(1).at[0]), "set", checked)
    table = put(jnp.zeros((2, 2)), (1, np.array([0, 1, 1, 1])), jnp.arange(1, 5), np.arange(4) < 2)
    assert seen == [True] and table.tolist() == [[0, 0], [1, 2]]
    for batch in tiles(UNEVEN_B, range(3), Work(1)):
        written = _planned(batch, [], [in_tree("tree", UNEVEN_B)]).writes["tree"]
        assert all(np.unique(rows).size == rows.size for rows in written)


def test_on_an_accelerator_padding_at_most_doubles_a_stage():
    rng = np.random.default_rng(0)
    uneven = [37, rng.integers(1, 4, 37) ** 4]
    with settings_of(ACCELERATOR):
        for topology in map(fb.Topology, ([6, 6, 6], [3, 1, 1, 5], uneven, [9, [1] * 8 + [200]])):
            work = np.zeros(topology.stages)
            for batch in tiles(topology, range(topology.stages), Work(2**17)):
                np.add.at(work, batch.t, batch.live[0].size)
            assert (work <= 2 * np.array(topology.widths)).all()


@pytest.mark.parametrize(
    ("setting", "name", "value", "threaded"),
    [
        (jax.enable_x64, "jax_enable_x64", False, True),
        (jax.default_device, "jax_default_device", "cpu", True),
        (jax.debug_nans, "jax_debug_nans", True, False),
        (jax.default_matmul_precision, "jax_default_matmul_precision", "bfloat16", False),
        (jax.numpy_rank_promotion, "jax_numpy_rank_promotion", "warn", False),
    ],
)
def test_every_tile_has_the_callers_settings(setting, name, value, threaded, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)

    def look(_):
        return jax.config.values[name], threading.current_thread() != caller

    caller = threading.current_thread()
    assert jax.config.values[name] != value
    with setting(value):
        assert set(in_threads(look, range(6), 6)) == {(value, threaded)}


def test_tiles_stay_within_the_callers_transformation(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    slope = jax.grad(lambda x: sum(in_threads(functools.partial(jnp.power, x), [2, 3], 2)))(2.0)
    assert slope == 4 + 12
