"""What would happen on an accelerator, on stand-ins for one."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PULSE, SLAB, TIMES, shot

import shellflash_jax as sf
from shellflash_jax.runtime import accelerators, chunks, devices
from shellflash_jax.solvers.in_turn import in_turn


def gpu(memory):
    return SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": memory, "bytes_in_use": memory // 2}
    )


@pytest.mark.parametrize(
    ("counts", "devices", "length"),
    [([9990], 4, 512), ([3], 4, 50), ([700], 1, 64), ([130, 1, 50, 7], 4, 50)],
)
def test_every_row_is_dealt_out_once_and_only_the_last_call_has_idle_devices(counts, devices, length):
    calls = accelerators._in_calls(dict(enumerate(counts)), devices, length)
    assert all(len(call) == devices and len(share.places) == length for call in calls for share in call)
    for group, count in enumerate(counts):
        places = np.concatenate([share.places for call in calls for share in call if share.group == group])
        assert places[:count].tolist() == list(range(count))
        assert places.max() == count - 1
    chunks_needed = np.ceil(np.array(counts) / length).sum()
    assert len(calls) == np.ceil(chunks_needed / devices)


def test_chunks_have_two_lengths_and_the_long_one_needs_at_most_a_quarter_of_filler():
    rng = np.random.default_rng(0)
    each = np.broadcast_to(0.0, (10**7, 1000))
    filler = {}
    for _ in range(100):
        counts = np.ceil(10 ** rng.uniform(1, 6, rng.integers(1, 6))).astype(int).tolist()
        devices = rng.integers(1, 5)
        length = accelerators.chunk_length(each, counts, [gpu(10**12)] * devices, 4096)
        calls = accelerators._in_calls(dict(enumerate(counts)), devices, length)
        filler.setdefault(length, []).append(1 - sum(counts) / (len(calls) * devices * length))
    assert len(filler) == 2
    assert max(filler[max(filler)]) <= 0.25


def test_an_accelerators_chunk_follows_its_memory(monkeypatch):
    signals = np.zeros((40_000, 1000))
    tried = []

    def run(function, each, groups, devices, length):
        tried.append(length)
        if length > 100:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return [None]

    monkeypatch.setattr(chunks, "run_on_devices", run)
    for memory, sizes in ((10**6, [1]), (10**8, [16]), (10**11, [640, 160, 40])):
        tried.clear()
        for module in (chunks, devices):
            monkeypatch.setattr(module, "devices_in_use", lambda memory=memory: [gpu(memory)])
        chunks.map_curves(None, signals, None, np.arange(4000), per_core=40)
        assert tried == sizes


def test_without_a_cpu_one_curve_stays_on_the_accelerator(monkeypatch):
    def no_backend(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(devices, "device_in_use", lambda: gpu(1))
    monkeypatch.setattr(jax, "local_devices", no_backend)
    with devices.for_one_curve(np.zeros(3)):
        assert jax.config.jax_default_device is None


@pytest.mark.slow
def test_all_holds_on_four_simulated_devices():
    """The script that a user with a GPU would run."""
    script = Path(__file__).parents[2] / "experiments" / "gpu_check.py"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, script, "--quick"], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_device_in_use_decides_and_not_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for chosen in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(chosen):
            program = jax.make_jaxpr(jax.vmap(lambda one: in_turn(jnp.linalg.inv, one)))(np.ones((3, 2, 2)))
            assert "scan" in str(program)
            assert sf.fit(sf.Thermogram(TIMES, shot().signal), SLAB, PULSE).ok


def test_one_curve_stays_on_the_cpu_unless_its_data_are_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(devices, "device_in_use", lambda: gpu(1))
    with devices.for_one_curve(np.zeros(3)):
        assert jax.config.jax_default_device == "cpu"
    stand_in = jax.devices()[0]
    monkeypatch.setattr(devices, "_accelerators_of", lambda data: [stand_in])
    with devices.for_one_curve(jnp.zeros(3)):
        assert jax.config.jax_default_device is stand_in
