"""Stated facts, advice, and one message for one cause. The shots come from an independent oracle."""

import dataclasses
import functools
import re
from pathlib import Path

import numpy as np
import pytest
from cases import close
from instrument_shots import as_shot, exact, heated
from sample_shots import sample_shot

import shellflash_jax as sf
from shellflash_jax.analysis.attention import needs_attention
from shellflash_jax.analysis.screening.cleaning import clean
from shellflash_jax.analysis.screening.verdicts import misfit
from shellflash_jax.uncertainty.propagation import Uncertain

SLOW = 6e-7
HALF_RISE = 0.1388 * 2e-3**2 / SLOW


def slow_shot(seed=0, noise=0.02, start=-1.5, end=10, **effects):
    times = np.linspace(start, end, 1000) * HALF_RISE
    signal = exact(times, SLOW, 0.1, **effects) + np.random.default_rng(seed).normal(0, noise, 1000)
    return as_shot(times, signal, diameter=None, file=f"{seed}.csv")


def analysed(shot, **settings):
    return sf.analyze(shot, **settings).shots[0]


def test_true_facts_narrow_the_result_and_rule_their_effects_out():
    unhinted = analysed(slow_shot(noise=0.04, end=4.5))
    hinted = analysed(slow_shot(noise=0.04, end=4.5), detector="infrared", opaque=True, uniform=True)
    assert hinted.uncertainty < 0.85 * unhinted.uncertainty
    assert abs(hinted.diffusivity - SLOW) < 2 * hinted.uncertainty
    assert unhinted.effects.keys() - hinted.effects.keys() == {
        "coupling",
        "penetration",
        "radiation",
        "inclusion_share",
    }
    assert abs(hinted.effects["shift"].size) < 4e-3
    assert sum(unhinted.model_shares.values()) == close(1)


def test_an_infrared_detectors_faint_delay_is_allowed_for_beside_another_effect():
    half_rise = 0.3
    truth = 0.139 * 2e-3**2 / half_rise
    times = np.linspace(-1.5, 11, 1000) * half_rise
    rise = exact(times, truth, 0.1, shift=1e-3, response_time=3e-3, highpass_time=25 * half_rise)
    noise = np.random.default_rng(0).normal(0, 0.002, len(times))
    found = analysed(as_shot(times, rise + noise, diameter=None), detector="infrared")
    assert found.effects["highpass_time"].weight > 0.9
    assert found.effects["response_time"].weight == 1
    assert abs(found.diffusivity - truth) < 2 * found.uncertainty


@pytest.mark.parametrize(
    ("fact", "effect"),
    [({"detector": "infrared"}, {"response_time": 0.2 * HALF_RISE}), ({"opaque": True}, {"coupling": 0.3})],
)
def test_a_false_fact_is_contradicted(fact, effect):
    result = analysed(slow_shot(noise=0.002, **effect), **fact)
    assert f"--{next(iter(fact))}" in dict(result.warnings)["fact_contradicted"]
    assert abs(result.diffusivity - SLOW) < 2.5 * result.uncertainty


@pytest.mark.parametrize("seed", [0, 2])
def test_a_doubted_fact_stands_while_the_plain_model_does(seed):
    shot = slow_shot(seed, coupling=0.02)
    result = analysed(shot, opaque=True)
    assert result.status == "ok" and "coupling" not in result.effects
    warning = dict(result.warnings)["fact_contradicted"]
    without = re.search(r"--opaque. Without the stated facts it gives ([\d.]+)", warning)[1]
    assert float(without) == close(1e6 * analysed(shot).diffusivity, rel=1e-3)


@pytest.mark.parametrize("seed", [3, 7, 8, 17, 20, 38])
def test_grains_that_the_curve_shows_speak_against_uniform(seed):
    """Other effects explain these curves nearly as well, and give a value that is 7 to 44 % too high."""
    shot, truth = sample_shot("two temperatures", seed)
    result = analysed(shot, uniform=True)
    assert "--uniform" in dict(result.warnings)["fact_contradicted"]
    assert abs(result.diffusivity - truth) < 2 * result.uncertainty


@pytest.mark.parametrize("noise", [0.005, 0.05])
def test_a_slow_detector_is_not_told_to_be_an_infrared_one(noise):
    result = analysed(slow_shot(noise=noise, response_time=(0.1 if noise > 0.01 else 1.8) * HALF_RISE))
    assert dict(result.warnings)["advice"].startswith("Calibrate")


@pytest.mark.parametrize(("lag", "is_gross"), [(0.03, False), (0.5, True)])
def test_a_faint_shape_is_excused_only_once_its_effects_were_weighed(lag, is_gross):
    shot = slow_shot(noise=0.0002, response_time=lag * HALF_RISE)
    assert analysed(shot, effects="highpass_time").status == "suspect"
    trial, _ = clean(shot, sf.Settings(skip=("flash_artefact",)))
    (finding,) = misfit(trial.replace(shapes_weighed=True))
    assert finding.suspect == is_gross


def test_a_contact_sensor_makes_a_large_lag_ordinary():
    shot = slow_shot(noise=0.003, response_time=0.6 * HALF_RISE)
    assert analysed(shot).status == "suspect"
    result = analysed(shot, detector="contact")
    assert result.status == "ok" and abs(result.diffusivity - SLOW) < 2.5 * result.uncertainty


def test_facts_in_a_list_or_an_instrument_file_are_those_of_the_flags():
    Path("list.csv").write_text("file,detector,uniform,opaque\n0.csv,infrared,yes,no\n")
    Path("rig.toml").write_text('detector = "infrared"\nuniform = true')
    expected = analysed(slow_shot(), detector="infrared", uniform=True).uncertainty
    assert analysed(slow_shot(), shots="list.csv").uncertainty == close(expected)
    sf.write_instrument(sf.read_instrument("rig.toml"), "copy.toml")
    assert analysed(slow_shot(), instrument="copy.toml").uncertainty == close(expected)
    with pytest.raises(sf.FlashError, match="infrared or contact"):
        sf.Settings(detector="thermopile")


def test_the_advice_holds_when_it_is_taken():
    advice = dict(analysed(slow_shot(noise=0.04, start=0)).warnings)["advice"]
    assert "of baseline" in advice
    taken = analysed(slow_shot(noise=0.04 * (10 / 12) ** 0.5, start=-2))  # as if at the same sampling rate
    predicted = float(re.search(r"about ([\d.]+)%", advice)[1]) / 100
    assert taken.uncertainty / taken.diffusivity == close(predicted, rel=0.25)


@pytest.mark.slow
def test_a_calibration_on_a_slow_reference_does_not_widen_a_fast_sample():
    rig = sf.calibrate([slow_shot(seed, noise=0.01) for seed in range(3)], diffusivity=(SLOW, 0.01 * SLOW))
    assert rig.limits["shift"] < 2 * 0.04 * HALF_RISE
    fast = heated(2e-3, 3e6, diffusivity=5e-5)
    fast = dataclasses.replace(fast, curve=fast.curve.replace(signal=fast.curve.signal * 0.6))
    calibrated = analysed(fast, instrument=rig)
    assert calibrated.uncertainty < 1.1 * analysed(fast).uncertainty


def test_saturated_shots_get_one_message_with_their_own_figures():
    shots = []
    for seed, limit in enumerate((0.5, 0.55, 0.6)):
        curve = slow_shot(seed, noise=0.01).curve
        shots.append(as_shot(curve.times, np.minimum(curve.signal, limit), file=f"{seed}.csv"))
    analysis = sf.analyze(shots)
    assert all(result.faults == ("clipping",) for result in analysis.shots)
    (item,) = needs_attention(analysis.shots, ())
    assert re.match(r"\d+ to \d+% of the samples are clipped", item.message)


def test_no_interval_of_a_diffusivity_reaches_below_zero():
    number = Uncertain.measured("signal noise", 1e-5, 1e-5)
    assert sf.Budget.of("diffusivity", number).interval == close((0, 2.96e-5), abs=1e-9)
    assert sf.Budget.of("offset", number).interval[0] < 0


def test_a_slow_ramp_is_not_chained_into_one_mean():
    shots = [heated(2e-3, 3e6, temperature=300.0 + 3 * seed, seed=seed) for seed in range(4)]
    series = sf.analyze(shots, effects="none").series
    assert [point.temperature for point in series] == close([301.5, 307.5])


def test_the_budget_of_a_weighing_has_its_model_term():
    shot = slow_shot()
    setup = shot.curve, sf.Slab(2e-3), shot.pulse
    weighed = sf.weigh_effects(*setup)
    budget = sf.budget(sf.weigh_effects, *setup, inputs={"thickness": 1e-5})
    assert weighed.uncertainty > 1.5 * sf.fit(*setup).uncertainty
    assert budget.uncertainty == close(np.hypot(weighed.uncertainty, 0.01 * weighed.value), rel=0.02)

    bound = functools.partial(sf.weigh_effects, effects=["shift"])
    assert sf.budget(bound, *setup, noise=0.02).uncertainty == close(bound(*setup, noise=0.02).uncertainty)
