import gc
import os
import re
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

# Compiling is most of the suite's time, so workers and subprocesses share what they compile.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".pytest_cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a worker, so spare threads would only spin
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PJRT_NPROC", "1")
# XLA's older emitters compile in two thirds of the time. With --slow, the default ones run.
# Workers inherit the choice.
elif version("jaxlib").startswith("0.10.") and "--slow" not in sys.argv:
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # tracing makes millions of small objects


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]


def is_slow(item):
    """`slow(but=pattern)` leaves the cases whose names match among the default tests."""
    patterns = [mark.kwargs.get("but") for mark in item.iter_markers("slow")]
    return any(not but or not re.search(but, item.callspec.id) for but in patterns)


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    from fbjax.sweeps.programs import release_compiled_code

    release_compiled_code()


@pytest.fixture
def inflows():
    files = sorted((Path(__file__).parent.parent / "shared/data/inflows").glob("hist_?.csv"))
    if not files:
        pytest.skip("the inflow files are not beside this checkout")
    return files
