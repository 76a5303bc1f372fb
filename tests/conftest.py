import os
import signal
from importlib.metadata import version

import matplotlib as mpl
import pytest

mpl.use("Agg")

# `make test` asks for fast compiling, which XLA's earlier code generator makes twice as fast again.
# Later versions have dropped it, and abort on the flag.
if os.getenv("JAX_DISABLE_MOST_OPTIMIZATIONS") == "1" and version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True, scope="session")
def _shared_compilation_cache(pytestconfig):
    """Workers and later runs reuse each other's programs.

    It is not set in the environment, since some tests kill their subprocesses or fill their disks.
    """
    import jax

    if hasattr(pytestconfig, "cache") and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(pytestconfig.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="session")
def _temporary_command_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MAXENT_PPL_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_is_heard():
    """A background job inherits an ignored SIGINT, and would hand it on to its own processes."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
