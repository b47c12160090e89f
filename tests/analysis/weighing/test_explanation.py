"""A correction does no harm, and its warning says what was seen."""

import numpy as np
import pytest
from cases import MEASURED, SLAB, close, curve_of, needs_measured
from instrument_shots import PEAK_TIME, as_shot, exact, scores
from sample_shots import (
    KINDS,
    STRANGERS_SET_ASIDE,
    _slab,
    disc,
    glass,
    porous,
    rise_of,
    sample_shot,
    with_inclusions,
)

import shellflash_jax as sf

PULSE, TIMES = sf.ExponentialPulse(PEAK_TIME), np.linspace(-0.08, 0.65, 1000)
WALLS = {
    "penetration": lambda p: porous(p, 0.1, 0.12),
    "unevenness": lambda p: disc(p, 0.1, lambda r: 1 + 0.8 * np.exp(-2 * (r / 0.6) ** 2), 0.4),
    "radiation": lambda p: glass(p, 0.1, 0.2, 1.5, 1.0),
    "inclusion_share": lambda p: _slab(with_inclusions(p, [0.2], [0.15]), 0.1, 0),
}


def shot_of(rise, noise=0.001, seed=0):
    return as_shot(TIMES, rise + np.random.default_rng(seed).normal(0, noise, len(TIMES)), file=f"{seed}.csv")


@pytest.mark.parametrize("name", WALLS)
def test_each_kind_of_sample_is_found_unasked_and_trusted_when_named(name):
    shot = shot_of(rise_of(WALLS[name], TIMES, 1e-5), noise=5e-4)
    (guessed,), (named,) = (sf.analyze(shot, effects=effects).shots for effects in (None, [name]))
    assert guessed.effects[name].weight > 0.9
    assert {name, "uncertain_cause"} & set(dict(guessed.warnings))
    assert named.status == "ok" and named.diffusivity == close(1e-5, rel=0.015)
    assert abs(named.fit.diffusivity / 1e-5 - 1) > 0.04


@pytest.mark.parametrize(("name", "model"), [("radiation", "glass"), ("inclusion_share", "two temperatures")])
@pytest.mark.slow
def test_rank_models_knows_them(name, model):
    assert (
        sf.rank_models(shot_of(rise_of(WALLS[name], TIMES, 1e-5), 5e-4).curve, SLAB, PULSE).best.name == model
    )


def test_a_large_guessed_correction_is_suspect_and_shows_the_plain_value():
    shot = shot_of(exact(TIMES, 1e-5, 0.1, slow_share=0.3, slow_time=0.08))
    (result,) = sf.analyze(shot).shots
    assert result.status == "suspect" and result.faults == ("doubtful_correction",)
    assert f"The plain fit gives {1e6 * float(result.fit.value):.4g} mm²/s" in result.warnings[0].message
    assert sf.analyze(shot, effects=["slow_share"]).shots[0].status == "ok"


def test_an_effect_far_outside_its_prior_is_suspect():
    (result,) = sf.analyze(shot_of(exact(TIMES, 1e-5, 0.1, shift=0.009))).shots
    assert (
        result.status == "suspect" and "far more than usual" in dict(result.warnings)["doubtful_correction"]
    )


def test_a_warning_names_a_clear_cause_and_no_other():
    (clear,) = sf.analyze(shot_of(exact(TIMES, 1e-5, 0.1, response_time=0.008), 3e-4)).shots
    message = dict(clear.warnings)["response_time"]
    assert (
        "a detector that lags by" in message
        and "raises the result by" in message
        and "response_time" not in message
    )
    # A short lag and a late flash leave the same trace.
    (unclear,) = sf.analyze(shot_of(exact(TIMES, 1e-5, 0.1, response_time=0.002), 0.003)).shots
    message = dict(unclear.warnings)["uncertain_cause"]
    assert "a trigger that is off" in message and "a slow detector" in message
    assert not {"shift", "response_time"} & set(dict(unclear.warnings))


def test_repeats_are_corrected_together():
    shots = [
        shot_of(exact(TIMES, 1e-5, 0.1, slow_share=0.035, slow_time=0.08), 0.012, seed) for seed in range(8)
    ]
    results = sf.analyze(shots).shots
    assert 0 < sum(one.weighing.corrected for one in results) < 8
    factors = [one.diffusivity / float(one.fit.value) for one in results]
    assert np.ptp(factors) < 1e-9 and factors[0] > 1.01


@pytest.mark.slow
def test_a_misjudged_view_on_a_foil_is_not_blamed_on_the_trigger():
    times = curve_of("ring_heated_foil").times
    foil = sf.Disc(1e-4, 0.025, spot=(8e-3, 1e-2), view=4e-3)
    rise = np.asarray(sf.simulate(sf.FlashModel(foil, PULSE, 115e-6, biot=1e-4), times))
    shot = as_shot(
        times, rise + np.random.default_rng(0).normal(0, 0.002 * rise.max(), len(times)), thickness=1e-4
    )
    (result,) = sf.analyze(shot, shape="disc", diameter=0.025, spot=(8e-3, 1e-2), view=3e-3).shots
    assert result.budget.interval[0] < 115e-6 < result.budget.interval[1]
    assert "shift" not in dict(result.warnings) and "view" in str(result.warnings)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_population_of_samples():
    shots, truths = zip(*(sample_shot(kind, seed) for seed, kind in enumerate(KINDS * 12)), strict=True)
    results = sf.analyze(shots).shots
    ok, covered, _, width = scores(results, truths)
    assert ok > 0.75 and covered > 0.85 and width < 0.02
    errors = np.array(
        [
            abs(one.diffusivity - truth) / max(0.1 * truth, 3 * one.uncertainty)
            for one, truth in zip(results, truths, strict=True)
            if one.status == "ok"
        ]
    )
    assert np.sum(errors > 1) <= 1


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_samples_that_no_parameter_describes_are_not_made_worse():
    shots, truths = zip(
        *(sample_shot(kind, seed) for seed, kind in enumerate(STRANGERS_SET_ASIDE * 10)), strict=True
    )
    pairs = [
        (one, truth) for one, truth in zip(sf.analyze(shots).shots, truths, strict=True) if one.status == "ok"
    ]
    assert (
        sum(abs(one.diffusivity - truth) > abs(one.fit.value - truth) + 0.1 * truth for one, truth in pairs)
        <= 2
    )


@pytest.mark.slow
@needs_measured
def test_the_tungstens_repeats_scatter_as_their_plain_fits_do():
    analysis = sf.analyze(MEASURED / "tungsten")
    by_name = {one.name: one for one in analysis.shots}

    def scatter(value):
        groups = [np.log([value(by_name[name]) for name in point.shots]) for point in analysis.series]
        return np.sqrt(np.mean([np.var(group, ddof=1) for group in groups]))

    assert scatter(lambda one: one.diffusivity) < 1.3 * scatter(lambda one: float(one.fit.value))
