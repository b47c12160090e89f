"""The weighing of effects, on simulated shots from an independent oracle."""

import json

import numpy as np
import pytest
from cases import DATA, FOUR, MEASURED, SLAB, close, codes, command, needs_measured
from instrument_shots import KINDS, as_shot, exact, instrument_shot, lagging_shell, scores
from scipy import integrate, signal, stats

import shellflash_jax as sf

PULSE, TIMES, HALF_RISE = sf.ExponentialPulse(2e-4), np.linspace(-0.08, 0.65, 1000), 0.0555


def noisy(noise, seed=0, diffusivity=1e-5, **effects):
    rise = exact(TIMES, diffusivity, 0.1, **effects)
    return sf.Thermogram(TIMES, rise + noise * np.random.default_rng(seed).standard_normal(1000))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_population_is_covered_with_narrow_intervals():
    shots, truths = zip(
        *(instrument_shot((kind,), seed) for seed, kind in enumerate(KINDS * 10)), strict=True
    )
    ok, covered, error, width = scores([sf.analyze(one).shots[0] for one in shots], truths)
    assert ok > 0.85 and covered > 0.9 and error < 0.008 and width < 0.013
    assert scores(sf.analyze(shots, effects="none").shots, truths)[1] < 0.4


@pytest.mark.slow
def test_a_slow_thermocouple_on_a_shell_is_found():
    for shot, shell, truth in map(lagging_shell, (1, 6, 8, 9, 14)):
        (result,) = sf.analyze(shot, geometry=shell).shots
        assert result.fit.diffusivity < 0.7 * truth
        assert "response_time" in codes(result) and "drift" not in codes(result)
        assert abs(result.diffusivity - truth) < min(2 * result.uncertainty, 0.06 * truth)


@pytest.mark.parametrize(
    "effects",
    [
        {"shift": -0.003},
        {"response_time": 0.012},
        {"highpass_time": 1.5},
        {"curvature": -0.09},
        {"coupling": 0.04},
        {"slow_share": 0.2, "slow_time": 0.08},
        {"shift": -0.002, "highpass_time": 1.5},
    ],
    ids=str,
)
def test_a_clear_effect_is_named_and_sized(effects):
    found = sf.weigh_effects(noisy(5e-4, **effects), SLAB, PULSE)
    assert abs(found.diffusivity - 1e-5) < min(3 * found.uncertainty, 1e-7)
    for name in effects.keys() - {"slow_time"}:
        assert found.effects[name].weight > 0.8
        assert found.effects[name].size == close(effects[name], rel=0.2)


def test_a_weight_is_the_bayes_factor_by_quadrature():
    """Curvature is linear in the signal, so its likelihood can be profiled by plain fits."""
    curve, sizes = noisy(0.004, curvature=0.09), np.linspace(-0.2, 0.3, 41)
    fits = [sf.fit(curve, SLAB, PULSE, curvature=size) for size in (0.0, *sizes)]
    squares = np.array([np.sum(np.square(one.residuals)) for one in fits]) / 0.004**2
    likelihood = np.exp((squares[0] - squares[1:]) / 2)
    usual, wide = (
        integrate.simpson(likelihood * stats.norm.pdf(sizes, 0, width), x=sizes) for width in (0.07, 0.28)
    )
    odds = 0.3 * usual + 0.015 * wide
    found = sf.weigh_effects(curve, SLAB, PULSE, effects=["curvature"], noise=0.004)
    assert 0.3 < odds / (1 + odds) == close(found.effects["curvature"].weight, abs=0.06)


def test_correlated_noise_is_no_evidence():
    shocks = signal.lfilter(
        [np.sqrt(1 - 0.95**2)], [1, -0.95], np.random.default_rng(0).standard_normal((20, 1300))
    )
    curves = [sf.Thermogram(TIMES, noisy(0.002).signal + 0.005 * row[300:]) for row in shocks]
    assert sum(sf.weigh_effects(curve, SLAB, PULSE).corrected for curve in curves) <= 1
    assert sum(sf.weigh_effects(curve, SLAB, PULSE, noise=0.0054).corrected for curve in curves) >= 4


def test_a_clean_shot_keeps_the_plain_value_and_priors_set_its_model_term():
    curve = noisy(0.01)
    plain, (result,) = sf.fit(curve, SLAB, PULSE), sf.analyze(as_shot(TIMES, curve.signal)).shots
    terms = {term.name: term.contribution for term in result.budget.terms}
    assert (result.diffusivity, terms["signal noise"]) == close((plain.diffusivity, plain.uncertainty))
    assert terms["model"] > terms["signal noise"] and "rim" in result.effects
    narrow, wide = (
        sf.weigh_effects(curve, SLAB, PULSE, effects={"curvature": width}) for width in (0.005, 0.1)
    )
    assert narrow.model_uncertainty < wide.model_uncertainty / 3
    for options in ({"effects": "none"}, {"free": FOUR}):
        (result,) = sf.analyze(as_shot(TIMES, curve.signal), **options).shots
        assert (result.uncertainty, result.effects) == (close(plain.uncertainty), {})


def test_flags_and_json():
    call = ("analyze --json", DATA / "inputs" / "clean.csv", "--thickness 2mm --pulse rectangular:0.6ms")
    (shot,) = json.loads(command(*call, "--diameter 10mm --effects shift,rim").stdout)["shots"]
    assert {name: list(effect) for name, effect in shot["effects"].items()} == {
        name: ["weight", "size"] for name in ("shift", "rim")
    }
    assert shot["uncertainty"] > shot["estimates"]["fit"]["uncertainty"]
    for flags, cause in (("--effects rim", "diameter"), ("--effects lag", "'lag' is not known")):
        refused = command(*call, flags)
        assert refused.exit_code == 2 and cause in refused.stderr


def series_of(curves, **settings):
    shots = [
        as_shot(TIMES, curve.signal, file=str(index), temperature=300.0) for index, curve in enumerate(curves)
    ]
    analysis = sf.analyze(shots, **settings)
    return analysis.shots, analysis.series[0]


def test_repeats_pool_their_evidence_and_share_the_model_term():
    shots, mean = series_of([noisy(0.01, seed, curvature=0.08) for seed in range(16)])
    assert sum(shot.weighing.corrected for shot in shots) <= 3
    assert "curvature" in codes(mean)
    assert abs(mean.diffusivity - 1e-5) < abs(np.mean([shot.fit.diffusivity for shot in shots]) - 1e-5) / 2
    shots, mean = series_of([noisy(0.01, seed) for seed in range(9)])
    own = np.median([shot.weighing.model_uncertainty for shot in shots])
    assert (mean.budget.terms[0].name, mean.budget.terms[0].contribution) == ("model", close(own, rel=0.1))
    assert (mean.status, mean.warnings) == ("ok", ())


def wiggle(size):
    """Something that no candidate describes."""
    return size * np.sin(TIMES / HALF_RISE * 6) * np.exp(-(((TIMES / HALF_RISE - 1.5) / 1.1) ** 2))


def test_a_misfit_over_half_a_percent_is_suspect_and_repeats_show_one_that_noise_hides():
    for size, status in ((0.006, "ok"), (0.025, "suspect")):
        (result,) = sf.analyze(as_shot(TIMES, noisy(0.003).signal + wiggle(size))).shots
        assert (result.status, "drift" in codes(result)) == (status, False)
    shots, mean = series_of(
        [sf.Thermogram(TIMES, noisy(0.05, seed).signal + wiggle(0.03)) for seed in range(12)]
    )
    assert sum(shot.status == "ok" for shot in shots) >= 9
    assert mean.status == "suspect" and "misfit" in codes(mean)


def test_shots_in_two_groups_get_a_warning():
    _, mean = series_of([noisy(0.005, seed, 1e-5 * (1 + 0.03 * (seed > 2))) for seed in range(6)])
    assert "(0, 1, 2 against 3, 4, 5)" in dict(mean.warnings)["groups"]


def test_drift_without_a_baseline_is_weighed():
    late = TIMES > 0
    (result,) = sf.analyze(as_shot(TIMES[late], (noisy(0.001).signal + 0.15 * TIMES)[late])).shots
    assert result.effects["drift"].weight > 0.5
    assert abs(result.diffusivity - 1e-5) < 2 * result.uncertainty


@needs_measured
@pytest.mark.slow
def test_the_hottest_tungsten_is_not_confidently_wrong():
    analysis = sf.analyze([MEASURED / "tungsten" / f"W_1_{number}.TXT" for number in range(258, 273, 2)])
    assert all(
        shot.status == "suspect" or shot.uncertainty > 0.04 * shot.diffusivity for shot in analysis.shots
    )
