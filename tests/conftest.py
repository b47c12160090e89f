import gc
import os
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import pytest
from hypothesis import settings

import shellflash_jax as sf
from shellflash_jax.solvers import in_turn

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Most programs here run only a few times, and compile in under half the time without optimisations. A test
# that is `optimised` gets them as users do, and so do the notebooks.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # the older code generator is the quicker, while XLA has it
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
gc.set_threshold(200_000)
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One fresh cache for the run's workers and subprocesses, and none of the user's."""
    base = tmp_path_factory.getbasetemp()
    cache = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["SHELLFLASH_CACHE"] = cache
    sf.enable_cache()


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """Each test has an empty folder to work in."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def optimised(monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def as_for_a_gpu(monkeypatch):
    """Call it to trace as on a GPU. The changed setting keeps those traces apart from the CPU's."""
    gpu = SimpleNamespace(platform="gpu")
    with jax.numpy_rank_promotion("warn"):
        yield lambda: monkeypatch.setattr(in_turn, "device_in_use", lambda: gpu)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Thousands of live executables would exhaust a process's memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture
def as_on_accelerators(monkeypatch):
    """Once it is called, the one CPU takes a batch as an accelerator would."""
    return lambda: monkeypatch.setattr("shellflash_jax.runtime.devices._STAND_INS", 1)
