"""Every process with every method."""

import itertools

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.quantizers.methods import METHODS
from tests.support import EXAMPLE_1, KEY, hidden_regime, on_host, pull_back

COV = np.float32([[0.04, 0.03], [0.03, 0.06]])
PROCESSES = {
    "gaussian": fb.Gaussian(np.float32([[1, 2], [3, 4]]), np.kron(COV, COV * 25)),
    "lognormal": fb.LogNormal(np.float32([0, 1]), COV),
    "mixture": fb.GaussianMixture(
        [0.4, 0.6], [fb.Gaussian(np.float32([m, m]), COV) for m in (0, 1)]
    ),
    "state space": fb.StateSpace(hidden_regime, 2, (np.float32(0), 0), noise_dim=2),
    "simulator": fb.Simulator(pull_back, 2, args=(0.5,), dtype=np.float32),
}

PAIRS = list(itertools.product(PROCESSES, METHODS))


def broken_promises(values, probs, paths, method, order=2):
    """What weighted scenarios (n, T, D) get wrong about the process of these paths."""
    values, paths = values.reshape(len(values), -1), paths.reshape(len(paths), -1)
    values, paths = ((x - paths.mean(0)) / paths.std(0) for x in (values, paths))
    cov = np.cov(values.T, aweights=probs, bias=True)
    variances = cov.diagonal()
    sampled, matched = "monte-carlo" in method, method == "matched"
    # Cells' centres lose variance. Sampled trees are pooled over keys, and keep all of it.
    of_cells = (0.5, 1) if order == 2 else (0.4, 1)  # medians lie nearer the centre than means
    least, most = (0.9, 1.1) if sampled else (0.97, 1.03) if matched else of_cells
    correlations = cov / np.sqrt(np.outer(variances, variances)) - np.corrcoef(paths.T)
    dim = len(variances) // 2
    residual = ((paths[:2000, None] - values[:100]) ** 2).mean(2).min(1).mean()
    promises = {
        "mean": abs(probs @ values).max() < (0.07 if sampled else 0.03 if order == 2 else 0.15),
        "variance": least < variances.min() and variances.max() < most,
        "memory": abs(correlations.diagonal(dim)).max() < (0.05 if sampled or matched else 0.2),
        "closeness": residual < 0.4,
    }
    return [name for name, kept in promises.items() if not kept]


@pytest.mark.filterwarnings("ignore:The matched tree misses the conditional")
@pytest.mark.parametrize("order", [2, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_every_process_with_every_method(name, method, order):
    def build(key):
        with jax.numpy_dtype_promotion("strict"):
            return fb.quantize(PROCESSES[name], EXAMPLE_1, method, order=order, key=key)

    tree = on_host(build(KEY))
    assert tree.topology == EXAMPLE_1 and tree.values.dtype == tree.probs.dtype == np.float32
    assert (tree.probs[tree.mask] > 0).all() and not tree.probs[~tree.mask].any()
    fb.Tree.from_nodes(*tree.to_nodes())  # checks that siblings sum to one
    values, probs = tree.scenarios()
    if "monte-carlo" in method:
        pooled = jax.jit(jax.vmap(lambda key: build(key).scenarios()))(jax.random.split(KEY, 1000))
        values, probs = np.concatenate(on_host(pooled[0])), np.ravel(pooled[1]) / 1000
    paths = np.asarray(PROCESSES[name].sample(KEY, 100_000), float)
    assert not broken_promises(values, probs, paths, method, order)


@pytest.mark.parametrize("method", ["monte-carlo", "nested", "matched"])
def test_the_contract_notices_each_kind_of_fault(method):
    paths = np.asarray(PROCESSES["lognormal"].sample(KEY, 10_000), float)
    mean, deviation, probs = paths.mean(0), paths.std(0), np.full(10_000, 1e-4)
    faulty = {
        "mean": paths + 0.1 * deviation,
        "variance": mean + 0.6 * (paths - mean),
        "memory": np.stack([paths[:, 0], paths[::-1, 1]], axis=1),
        "closeness": mean + 0.01 * (paths - mean),
    }
    for fault, values in faulty.items():
        assert fault in broken_promises(values, probs, paths, method)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (fb.Gaussian, "forward-backward"),
        (fb.LogNormal, "stagewise"),
        pytest.param(fb.LogNormal, "nested", marks=pytest.mark.slow),
        pytest.param(fb.LogNormal, "forward-backward", marks=pytest.mark.slow),
    ],
)
def test_a_known_first_value(model, method):
    process = model(np.float32([0.7, 1]), np.float32([[0, 0], [0, 0.04]]))
    with pytest.warns(UserWarning, match="constant at stage 1, .* Branching is postponed"):
        tree = on_host(fb.quantize(process, EXAMPLE_1, method))
    assert tree.topology.branching == [1, 10]
    assert_allclose(tree.values[0, 0, 0], 0.7 if model is fb.Gaussian else np.exp(0.7), rtol=1e-6)
    # The lognormal's rarest optimal cell has 0.0103, which sampling moves by 0.0003.
    assert tree.probs[tree.mask].min() > 0.009
    assert fb.nested_distance(process, tree, log_space=model is fb.LogNormal).value < 0.1


def test_vmap_equals_separate_calls_and_traces_once():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def batch(pulls):
        return jax.vmap(
            lambda a: fb.quantize(
                fb.Simulator(pull_back, 2, args=(a,)), [2, 2], "quasi-monte-carlo"
            )
        )(pulls)

    batch(np.array([0.1, 0.2]))
    alone = fb.quantize(fb.Simulator(pull_back, 2, args=(0.9,)), [2, 2], "quasi-monte-carlo")
    assert_allclose(batch(np.array([0.5, 0.9])).values[1], alone.values)


@pytest.mark.parametrize("key", [-1, "seed", np.zeros(2), jax.random.split(jax.random.key(0))])
def test_a_wrong_key_is_named(key):
    with pytest.raises(ValueError, match="one JAX random key"):
        fb.quantize(fb.Gaussian([0], [[1]]), [2], key=key)


def test_raw_keys_give_the_tree_of_typed_ones():
    process, keys = fb.Gaussian([0], [[1]]), (jax.random.PRNGKey(3), jax.random.key(3))
    raw, typed = (fb.quantize(process, [2], "monte-carlo", key=key).values for key in keys)
    assert np.array_equal(raw, typed)
