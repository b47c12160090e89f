import sys

import arviz
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, shot
from scipy import integrate

import shellflash_jax as sf
from shellflash_jax.uncertainty.posterior import _diagnostics

QUICK = {"chains": 2, "warmup": 150, "draws": 400, "noise": 0.02}


@pytest.mark.slow
def test_a_gaussian_posterior_is_the_fits():
    found = sf.posterior(shot(biot=0.2, noise=0.02), SLAB, PULSE, **QUICK)
    assert found.ok and found.r_hat["diffusivity"] < 1.02
    for name, draws in found.draws.items():
        assert abs(draws.mean() - found.fit.parameters[name]) < 0.2 * found.fit.uncertainties[name]
        assert draws.std() == close(found.fit.uncertainties[name], rel=0.15)
    assert found.interval == close(found.value + np.array([-1.96, 1.96]) * found.uncertainty, rel=2e-3)
    assert arviz.summary(found.draws, round_to="none")["mean"]["biot"] == close(found.draws["biot"].mean())


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_at_a_bound_and_with_a_prior_it_matches_quadrature():
    """With amplitude and offset known, two dimensions are left, which a grid covers."""
    curve, known = shot(noise=0.02, seed=3), {"amplitude": 1.0, "free": ("diffusivity", "biot")}
    found = sf.posterior(curve, SLAB, PULSE, priors={"biot": (0.0, 3e-4)}, **known, **QUICK)
    alphas, biots = ALPHA * np.linspace(0.985, 1.015, 31), np.linspace(0, 1.2e-3, 25)
    squares = np.array(
        [
            [np.sum((shot(diffusivity=alpha, biot=biot).signal - curve.signal) ** 2) for alpha in alphas]
            for biot in biots
        ]
    )
    density = np.exp(-(squares - squares.min()) / 8e-4 - (biots[:, None] / 3e-4) ** 2 / 2).sum(axis=1)
    expected = integrate.simpson(biots * density) / integrate.simpson(density)
    assert found.draws["biot"].min() >= 0
    assert found.draws["biot"].mean() == close(expected, rel=0.15)


@pytest.mark.slow
def test_too_few_draws_are_a_status_and_a_missing_extra_is_named(monkeypatch):
    curve = sf.Thermogram(TIMES, shot(noise=0.02).signal)
    assert sf.posterior(curve, SLAB, PULSE, chains=1, warmup=20, draws=20).status == sf.Status.POORLY_MIXED
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(sf.FlashError, match=r"shellflash-jax\[posterior\]"):
        sf.posterior(curve, SLAB, PULSE)


def test_r_hat_sees_a_frozen_chain():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    assert _diagnostics(draws)[0] < 1.02
    draws[0] *= 1e-3
    assert _diagnostics(draws)[0] > 1.4
