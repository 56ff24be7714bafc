import os
from pathlib import Path

import pytest

# Compiling is most of the suite's time, so workers and subprocesses share what they compile.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".pytest_cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a worker, so spare threads would only spin
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PJRT_NPROC", "1")

import jax

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    # The longest test starts first, so that no worker is left with it at the end.
    items.sort(key=lambda item: "test_figures" not in item.nodeid)
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if "slow" in item.keywords])
        items[:] = [item for item in items if "slow" not in item.keywords]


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
