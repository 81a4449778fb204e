import contextlib
import gc
import logging
import os
import sys
import tempfile

import jax
import matplotlib
import pytest

gc.set_threshold(100_000, 10, 1000)  # tracing makes many objects, and hardly any old ones become garbage
os.environ.setdefault("JAXNEURO_OPTIMISE", "later")  # most kernels here run for less time than optimising takes
matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """All processes of one run share a kernel cache that starts empty."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        os.environ["JAXNEURO_CACHE"] = cache.name
        config.add_cleanup(cache.cleanup)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["fused", "xla"])
def engine(request):
    return request.param


@pytest.fixture(autouse=True)
def quiet():
    """The command line turns on the informative messages."""
    logging.getLogger("jaxneuro").setLevel(logging.WARNING)


@pytest.fixture
def cards():
    """A function that gives the rest of the test emulated NVIDIA cards. It takes the settings of the emulator."""
    import emulator

    if reason := emulator.missing():
        pytest.skip(reason)
    with contextlib.ExitStack() as stack:
        yield lambda **settings: stack.close() or stack.enter_context(emulator.emulated(**settings))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("JAX sees no GPU")


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
