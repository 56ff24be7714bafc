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


@pytest.mark.filterwarnings("ignore:The matched tree misses the conditional")
@pytest.mark.parametrize("order", [2, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "method"), PAIRS)
@pytest.mark.slow(
    but="^(gaussian-|lognormal-(nested|for)|mixture-stagewise|simulator-(quasi|nested))"
)
def test_every_process_with_every_method(name, method, order):
    process = PROCESSES[name]
    tree = on_host(fb.quantize(process, EXAMPLE_1, method, order=order))
    assert tree.topology == EXAMPLE_1 and tree.values.dtype == tree.probs.dtype == np.float32
    assert (tree.probs[tree.mask] > 0).all() and not tree.probs[~tree.mask].any()
    fb.Tree.from_nodes(*tree.to_nodes())  # checks that siblings sum to one
    values, probs = tree.scenarios()
    paths = np.asarray(process.sample(KEY, 50_000))
    error = np.abs(np.tensordot(probs, values, 1) - paths.mean(0)) / paths.std(0)
    assert error.max() < (2 if "monte-carlo" in method else 0.03 if order == 2 else 0.15)
    if "monte-carlo" not in method:
        residual = ((paths[:5000, None] - values) ** 2).sum((2, 3)).min(1).mean()
        assert residual < 0.4 * paths.var(0).sum()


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
