"""Good data that do not look like a slab's curve after a short pulse."""

import jax
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, close, shot

import shellflash_jax as sf


@pytest.mark.parametrize(("place", "samples"), [(3, 200), (100, 200), (199, 200), (40, 1001)])
@pytest.mark.parametrize("size", [20, -1000])
def test_one_spike_does_not_hide_the_rise(place, samples, size):
    curve = shot(times=np.linspace(0, 0.1, samples), noise=0.01, biot=0.1)
    curve.signal[place] += size
    found = sf.fit(curve, SLAB, PULSE, loss="cauchy")
    assert found.ok
    assert found.diffusivity == close(ALPHA, rel=0.03)


@pytest.mark.parametrize("start", [{}, {"diffusivity": 1e-5, "amplitude": 1.0, "biot": 1.0}])
def test_a_long_periodic_flux(start):
    times = np.linspace(0, 20, 4001)
    pulse = sf.MeasuredPulse(times, 1 - np.cos(2 * np.pi * 2.5 * times))
    curve = shot(pulse=pulse, diffusivity=1e-5, times=times[2000:], biot=1.0, noise=1e-5)
    found = sf.fit(curve, SLAB, pulse, free=("diffusivity", "amplitude", "biot"), **start)
    assert found.ok
    assert found.diffusivity == close(1e-5, rel=0.01)


@pytest.mark.parametrize("biot", [0.0, 0.05, 0.5])
@pytest.mark.parametrize(
    "pulse", [sf.RectangularPulse(0.02), sf.ExponentialPulse(0.01)], ids=["block", "tail"]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_sample_much_faster_than_its_pulse(biot, pulse, sign):
    foil = sf.Slab(3e-4)
    curve = shot(foil, pulse, biot=biot, amplitude=sign, noise=1e-4)
    found = sf.fit(curve, foil, pulse)
    assert found.residual_rms < 1.1e-4
    assert sign * found.parameters["amplitude"] > 0
    assert abs(found.diffusivity - ALPHA) < 4 * found.uncertainty


@pytest.mark.slow
def test_the_same_under_jit():
    foil, pulse = sf.Slab(3e-4), sf.RectangularPulse(0.02)
    curve = shot(foil, pulse, biot=0.05, noise=1e-4)
    assert jax.jit(sf.fit)(curve, foil, pulse).value == close(sf.fit(curve, foil, pulse).value, rel=1e-5)
