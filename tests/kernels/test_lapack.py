import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fbjax.kernels.threads import one_blas_thread, waits_for_the_pool

LATTICE = "fb.lattice(fb.autoregression(12, np.diag([0.9, 0.7, 0.5, 0.3])), 100)"
OWN_STEP = """
def step(state, t, noise):
    after = jnp.linalg.solve(jnp.eye(6) + jnp.outer(state + noise, state + noise), state + noise)
    return after, after[:1]
process = fb.StateSpace(step, 3, np.ones(6), noise_dim=6)
fb.path_distortion(process, fb.quantize(fb.random_walk(3), [2, 2, 2]), samples=2**21)
"""


@pytest.mark.parametrize("name", ["cholesky", "inv", "qr", "eigh", "svd"])
def test_only_large_batches_take_turns(name):
    def waits(*shape):
        def in_a_loop(matrices):
            return jax.lax.map(getattr(jnp.linalg, name), matrices)

        return waits_for_the_pool(jax.make_jaxpr(in_a_loop)(np.ones((2, *shape))).jaxpr)

    assert waits(1000, 6, 6) and waits(2, 50, 50)
    assert not waits(8, 6, 6) and not waits(100, 100)


@pytest.mark.parametrize("code", [pytest.param(LATTICE, marks=pytest.mark.slow), OWN_STEP], ids=len)
def test_batched_solves_finish_on_two_cores(code):
    start = "import jax.numpy as jnp, numpy as np, fbjax as fb\n"
    two_threads = os.environ | {"PJRT_NPROC": "2", "JAX_ENABLE_X64": "0"}
    done = subprocess.run([sys.executable, "-c", start + code], env=two_threads, timeout=300)
    assert done.returncode == 0


def test_only_the_main_thread_limits_blas_and_an_error_lifts_the_limit():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def limited():
        with one_blas_thread():
            return threads()

    limited()  # which loads SciPy's BLAS
    with threadpool_limits(2, "blas"), ThreadPoolExecutor() as pool:
        if threads() != {2}:
            pytest.skip("this BLAS cannot run on two threads")
        assert 1 in limited() and pool.submit(limited).result() == {2}
        with pytest.raises(ZeroDivisionError), one_blas_thread():
            raise ZeroDivisionError
        assert threads() == {2}
