"""What an estimator calls OK covers the truth, however long the record."""

import numpy as np
import pytest
from cases import PULSE, SLAB, close
from instrument_shots import exact

import shellflash_jax as sf

ALPHA = 91.8e-6
BRIEF = sf.ExponentialPulse(2e-4)


def study(end, biot, noise, count):
    times = np.arange(0, end, max(1e-4, end / 1000))
    signals = exact(times, ALPHA, biot) + np.random.default_rng(0).normal(0, noise, (count, len(times)))
    return sf.compare(sf.Thermogram(times, signals), SLAB, BRIEF)


@pytest.mark.slow
@pytest.mark.parametrize(("biot", "noise"), [(0.1, 0.01), (0.0, 0.01), (0.02, 0.01), (0.1, 0.001)])
@pytest.mark.parametrize("end", [0.012, 0.02, 0.025, 0.03, 0.04, 0.06, 0.3])
@pytest.mark.usefixtures("optimised")
def test_each_estimators_ok_results_cover(end, biot, noise):
    estimates = study(end, biot, noise, 60)
    assert np.mean(estimates["one_step"].ok) > 0.5
    for name, found in estimates.items():
        errors = ((found.value - ALPHA) / found.uncertainty)[found.ok]
        # Of 60 results that are 95 % covered, more than 9 miss once in a thousand times.
        assert np.sum(abs(errors) > 1.96) <= 2 + 0.12 * len(errors), name


def test_one_step_on_the_first_fifth_of_a_shot():
    times = np.linspace(0, 0.02, 201)
    clean = np.asarray(sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA, biot=0.1), times))
    noises = np.random.default_rng(0).normal(0, 0.01, (60, len(times)))
    fits = [sf.one_step_estimate(sf.Thermogram(times, clean + noise), SLAB, PULSE) for noise in noises]
    assert all(one.ok for one in fits)
    assert np.mean([one.value for one in fits]) == close(ALPHA, rel=0.015)
    assert np.mean([abs(one.value - ALPHA) < 1.96 * one.uncertainty for one in fits]) > 0.88


def test_the_half_rise_is_not_ok_where_a_loss_could_hide():
    assert set(study(0.028, 0.1, 0.01, 5)["half_rise"].status) <= {sf.Status.COOLING, sf.Status.SHORT_RECORD}
    assert study(0.1, 0.0, 0.01, 5)["half_rise"].ok.all()
