import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes into compiling, not into running.
jax.config.update("jax_disable_most_optimizations", True)
if version("jaxlib").startswith("0.10."):  # later releases have dropped this quicker code generator
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
gc.set_threshold(200_000)
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One fresh cache for the run's workers and subprocesses, and none of the user's."""
    base = tmp_path_factory.getbasetemp()
    cache = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ |= {"SHELLFLASH_CACHE": cache, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    jax.config.update("jax_compilation_cache_dir", cache)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Thousands of live executables would exhaust a process's memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
