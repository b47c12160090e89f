"""What would happen on an accelerator, on stand-ins for one."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from cases import PULSE, SLAB, TIMES, shot

import shellflash_jax as sf
from shellflash_jax.runtime import chunks, devices
from shellflash_jax.solvers.in_turn import in_turn


def gpu(memory):
    return SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": memory, "bytes_in_use": memory // 2}
    )


def _spectrum(signal, _):
    return jnp.abs(jnp.fft.rfft(signal)).max()


def test_an_accelerators_chunk_follows_its_memory(monkeypatch):
    signals = np.random.default_rng(0).normal(size=(40, 200_000))
    sizes = []
    real = chunks._chunk
    monkeypatch.setattr(
        chunks, "_chunk", lambda each, rows, size: sizes.append(size) or real(each, rows, size)
    )
    for memory, least, most in ((10**6, 1, 1), (10**8, 3, 15), (10**11, 64, 64)):
        monkeypatch.setattr(chunks, "devices_in_use", lambda memory=memory: [gpu(memory)])
        found = chunks.map_curves(_spectrum, signals, None, np.arange(40), per_core=0)
        np.testing.assert_allclose(found, abs(np.fft.rfft(signals)).max(axis=1))
        assert least <= sizes[-1] <= most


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
