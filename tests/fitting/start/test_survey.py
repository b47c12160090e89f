"""One search finds a start for every kind of sample. Its test needs no curves but the model's own."""

import numpy as np
import pytest
from cases import FOUR, compilations, shot
from sweep import between

import shellflash_jax as sf
from shellflash_jax.fitting.search.residuals import Misfit
from shellflash_jax.fitting.start import survey

FRONT = sf.Slab(2e-3, face="front")


def coated(thickness, capacity=2e6, **place):
    aluminium = sf.Layer(2.9e-3, volumetric_heat_capacity=2.42e6, diffusivity=9.2e-5)
    return sf.LayeredWall([sf.Layer(thickness, volumetric_heat_capacity=capacity), aluminium], **place)


def joined(rng):
    known = {"volumetric_heat_capacity": 3e6, "diffusivity": 1e-5}
    layers = [sf.Layer(between(rng, 1e-4, 2e-3), contact_resistance=None, **known), sf.Layer(2e-3, **known)]
    return sf.LayeredWall(layers, face="front")


@pytest.mark.parametrize("record", [0.4, 0.8, 1.5, 3])
@pytest.mark.parametrize(
    "pulse", [sf.RectangularPulse(0.026), sf.ExponentialPulse(0.0065)], ids=["block", "tail"]
)
@pytest.mark.parametrize("before", [0, 0.1])
@pytest.mark.slow
def test_a_paint_on_aluminium_under_a_long_pulse(record, pulse, before):
    wall = coated(1.5e-4, face="front")
    curve = shot(wall, pulse, 2.2e-7, times=np.linspace(-before, 1, 1000) * record, biot=0.02, noise=0.005)
    found = sf.fit(curve, wall, pulse)
    assert found.ok
    assert abs(found.value - 2.2e-7) < 4 * found.uncertainty


# A sample, its unknown, the most that the pulse's centroid may be in lags, and what else is free.
KINDS = {
    "front": lambda rng: (FRONT, 1e-5, 1.5, {}),
    "probe": lambda rng: (sf.Slab(2e-3, probe=rng.uniform(6e-5, 1.8e-3)), 1e-5, 1.5, {}),
    "long pulse": lambda rng: (sf.Slab(2e-3), 1e-5, 30, {}),
    "coating": lambda rng: (
        coated(between(rng, 3e-5, 6e-4), face="front"),
        between(rng, 1e-7, 5e-6),
        0.5,
        {},
    ),
    "contact": lambda rng: (joined(rng), between(rng, 1e-5, 6e-4), 0.3, {}),
    "front with a delay": lambda rng: (FRONT, 1e-5, 0.3, {"shift": rng.uniform(0, 0.01)}),
    "front with a lag": lambda rng: (FRONT, 1e-5, 0.3, {"response_time": between(rng, 1e-3, 0.025)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("optimised")
def test_no_start_from_the_truth_ends_better(kind):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        sample, unknown, longest, effects = KINDS[kind](rng)
        lag = float(sample.wall(np.asarray(unknown)).lag)
        centroid = between(rng, longest / 300, longest) * lag
        pulse = sf.RectangularPulse(2 * centroid)
        step = between(rng, 3, 40) * (lag + centroid) / 1000
        times = step * (np.arange(1000) - rng.choice([0, 100]) + rng.uniform(0.2, 1))
        truth = {
            sample.unknown: unknown,
            "amplitude": rng.choice([-1.0, 1.0]),
            "biot": between(rng, 0.003, 1.5),
        }
        truth |= {"offset": rng.normal(), **effects}
        clean = np.asarray(sf.simulate(sf.FlashModel(sample, pulse, **truth), times))
        curve = sf.Thermogram(
            times, clean + rng.normal(0, between(rng, 3e-4, 0.02) * min(np.ptp(clean), 1), 1000)
        )
        found, from_truth = (
            sf.fit(curve, sample, pulse, free=(*FOUR, *effects), **start) for start in ({}, truth)
        )
        assert 2000 * np.log(found.residual_rms / from_truth.residual_rms) < 1, seed


@pytest.mark.parametrize("place", [{}, {"face": "front"}, {"probe": 5e-4}], ids=["rear", "front", "probe"])
@pytest.mark.parametrize(
    "pulse", [sf.ExponentialPulse(2e-4), sf.RectangularPulse(1e-3)], ids=["tail", "block"]
)
@pytest.mark.slow
def test_more_samples_take_hardly_more_steps(place, pulse, monkeypatch):
    steps = []
    evaluate = Misfit.quadratic
    monkeypatch.setattr(Misfit, "quadratic", lambda *call: steps.append(1) or evaluate(*call))
    slab = sf.Slab(2e-3, **place)
    for samples in (1000, 30_000):
        steps.clear()
        curve = shot(slab, pulse, 1e-5, times=np.linspace(0, 0.6, samples), biot=0.1, noise=0.005)
        assert sf.fit(curve, slab, pulse).ok
        assert len(steps) <= 12


def test_a_usual_rear_face_fit_solves_no_trial(monkeypatch):
    monkeypatch.delattr(survey, "signals_on_grid")
    curves = [shot(biot=biot, noise=0.02) for biot in (0, 0.1, 1)]
    sample = sf.Slab(2e-3), sf.ExponentialPulse(1e-3)
    assert all(sf.fit(curve, *sample).ok for curve in curves)
    assert compilations(lambda: sf.fit(curves[0], *sample)) == 0
