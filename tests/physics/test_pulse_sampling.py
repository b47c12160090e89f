import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ALPHA, SLAB, close, shot
from scipy import integrate, stats

import shellflash_jax as sf


class Gaussian(sf.AbstractPulse):
    width: jax.Array

    def flux(self, times):
        return 7 * jnp.exp(-(((times / self.width) - 5) ** 2) / 2)

    @property
    def span(self):
        return 10 * self.width


@pytest.mark.slow
def test_a_users_pulse_needs_only_flux_and_span():
    pulse, order = Gaussian(jnp.asarray(5e-4)), np.arange(1, 200)

    def arriving(time, now):
        rise = 1 + 2 * np.sum((-1.0) ** order * np.exp(-((order * np.pi) ** 2) * ALPHA * (now - time) / 4e-6))
        return stats.norm.pdf(time, 2.5e-3, 5e-4) * rise

    times = np.array([6e-3, 0.01, 0.02])
    exact = [integrate.quad(arriving, 0, 5e-3, (now,))[0] for now in times]
    model = sf.FlashModel(SLAB, pulse, ALPHA)
    np.testing.assert_allclose(sf.simulate(model, times), exact, atol=3e-6)
    np.testing.assert_allclose(sf.simulate(model, times, solver=sf.FiniteVolume(201)), exact, atol=5e-5)
    free = ("diffusivity", "amplitude", "pulse.width")
    found = sf.fit(shot(pulse=pulse), SLAB, Gaussian(jnp.asarray(4e-4)), free=free)
    assert (found.diffusivity, found.parameters["pulse.width"]) == close((ALPHA, 5e-4))


class Generous(Gaussian):
    @property
    def span(self):
        return 20_000 * self.width


class Sine(sf.AbstractPulse):
    cycles: jax.Array

    def flux(self, times):
        return 1 - jnp.cos(2 * jnp.pi * self.cycles * times / self.span)

    @property
    def span(self):
        return 2.0


@pytest.mark.parametrize("solver", [sf.Modal(), sf.FiniteVolume(201)])
@pytest.mark.slow
def test_a_generous_span_changes_nothing(solver):
    tight, generous = (sf.FlashModel(SLAB, kind(jnp.asarray(5e-4)), ALPHA) for kind in (Gaussian, Generous))
    times = np.linspace(0, 0.05, 40)
    np.testing.assert_allclose(
        sf.simulate(generous, times, solver=solver), sf.simulate(tight, times), atol=5e-5
    )


def test_fifty_cycles_keep_their_swing_and_a_thousand_are_refused():
    pulse, rates, times = Sine(jnp.asarray(50.0)), np.array([30.0]), np.linspace(1.5, 1.6, 50)
    angular = 2 * np.pi * 50 / 2
    exact = (1 / 30 - (np.exp(1j * angular * times) / (30 + 1j * angular)).real) / 2
    np.testing.assert_allclose(pulse.convolve(rates, times)[:, 0], exact, atol=1e-4 * np.ptp(exact))
    for cycles in (1000.0, 16_384.0):
        with pytest.raises(sf.FlashError, match="too much detail"):
            sf.FlashModel(SLAB, Sine(jnp.asarray(cycles)), ALPHA)
    assert np.isnan(jax.jit(lambda cycles: Sine(cycles).centroid)(1000.0))
