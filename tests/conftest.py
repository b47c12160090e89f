import contextlib
import gc
import os
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import pytest
from hypothesis import settings

import shellflash_jax as sf
from shellflash_jax.runtime import compiled
from shellflash_jax.solvers import in_turn, model_curve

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

# The six that every model has, and one effect.
MOST_PLAIN_PARAMETERS = 7


def pytest_collection_modifyitems(items):
    """The sweep takes minutes. Near the end, it would leave the other worker idle."""
    items.sort(key=lambda item: item.path.name != "test_sweep.py")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(pytestconfig):
    """One cache for all workers, subprocesses and runs, until the package is edited. It is not the user's."""
    os.environ["SHELLFLASH_CACHE"] = str(pytestconfig.rootpath / ".pytest_cache" / "compiled")
    sf.enable_cache()


@contextlib.contextmanager
def optimisations():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session", autouse=True)
def optimised_slabs():
    """The few programs that fit a plain slab are called 40,000 times, and so repay their optimisation."""

    def optimised_if_plain(kernel, model, names, solver, *arrays):
        is_slab = type(model.geometry) is sf.Slab and type(solver) is sf.Modal
        is_plain = is_slab and 0 < len(names) <= MOST_PLAIN_PARAMETERS
        with compiled._lock, optimisations() if is_plain else contextlib.nullcontext():
            return compiled.executable(kernel, model, names, solver, *arrays)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model_curve, "executable", optimised_if_plain)
        yield


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """Each test has an empty folder to work in."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def optimised(monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    with optimisations():
        yield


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
