import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import FIXTURES


def test_parameters_keys_and_results(tmp_path):
    traces = []

    def f(key, size, shape, law, weight):
        traces.append((size, shape, law))
        draw = getattr(jax.random, law)(key)
        return {"total": weight * jnp.ones(size).sum() * np.prod(shape), "a_draw": draw}

    grid = {
        "size": [1, 3],
        "shape": [[2, 2], [5]],
        "law": "uniform",
        "weight": [0, 0.5],
        "seed": [0, 1],
    }
    table = fb.sweep({"grid": grid, "static": ["size"], "batch": 3}, tmp_path, function=f)
    assert len(traces) <= 3 * 4 and sorted(set(traces)) == [
        (s, b, "uniform") for s in (1, 3) for b in ((2, 2), (5,))
    ]
    assert_allclose(table["total"], table["weight"] * table["size"] * table["shape"].map(np.prod))
    assert table.groupby("seed")["a_draw"].nunique().tolist() == [1, 1]
    assert table["a_draw"].nunique() == 2 and list(table).index("total") < list(table).index(
        "a_draw"
    )
    with pytest.raises(ValueError, match="another spec, function"):
        fb.sweep(
            {"grid": grid, "static": ["size"], "batch": 3}, tmp_path, function=lambda key, **_: {}
        )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda key, n: {"x": jnp.ones(2)}, "one real number"),
        (lambda key, n: {"status": n}, "named 'status'"),
        (lambda key, n: n, "named numbers"),
        (lambda key, n: {"x": jnp.log(-n)}, "x is not finite"),
        (lambda key, n: {}[0], "KeyError"),
    ],
)
def test_a_faulty_function_is_named(tmp_path, function, message):
    with pytest.warns(UserWarning, match=message):
        assert fb.sweep({"grid": {"n": 2}}, tmp_path, function=function)["status"][0] == "failed"


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"grid": {"m": 2}}, "must take a key and then m"),
        ({"grid": {"n": 2}, "static": ["m"]}, "static parameter 'm'"),
        ({"grid": {"case": 2}}, "cannot be named"),
        ({"grid": {"n": np.nan}}, "finite numbers"),
        ({"grid": {"n": 2}, "metrics": ["inventory"]}, "Unknown key"),
    ],
)
def test_a_spec_must_suit_its_function(tmp_path, spec, message):
    with pytest.raises(ValueError, match=message):
        fb.sweep(spec, tmp_path / "out", function=lambda key, n: {"x": n})
    assert not (tmp_path / "out").exists()


def test_no_file_makes_anything_be_imported(tmp_path):
    with pytest.raises(ValueError, match="--function"):
        fb.sweep({"function": "os:abort", "grid": {"dim": 1}}, tmp_path)
    assert json.loads((FIXTURES / "sweep-v2/sweep.json").read_text())["spec"]["function"] == "area"
    table = fb.load_sweep(FIXTURES / "sweep-v2")  # its journal holds a failure and then its retry
    assert table["area"].tolist() == [2.0, 6.0] and set(table["status"]) == {"ok"}


def test_plain_python_runs_case_by_case_and_resumes(tmp_path):
    from scipy.optimize import linprog

    solved = []

    def cheapest(key, price):
        paths = fb.Paths(np.asarray(jax.random.uniform(key, (9, 2))))
        need = float(fb.reduce_paths(paths, 1).values.sum())
        solved.append(price)
        return {"need": need, "cost": linprog([price, 2], bounds=(need, None)).fun}

    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    spec = {"grid": {"price": [1.0, 3.0]}, "draws": 2, "batch": 2}
    with pytest.raises(KeyboardInterrupt):
        fb.sweep(spec, tmp_path, function=cheapest, progress=interrupt)
    table = fb.sweep(spec, tmp_path, function=cheapest)
    assert solved == [1, 3, 1, 3] and table.need.nunique() == 2
    np.testing.assert_allclose(table.cost, (table.price + 2) * table.need, rtol=1e-12)
