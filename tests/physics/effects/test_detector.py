"""The detector as part of the model."""

import json

import jax
import numpy as np
import pytest
from cases import FOUR, FURTHER, SLAB, close, command, curve_of, shell
from instrument_shots import exact

import shellflash_jax as sf

NAMES = ("shift", "response_time", "slow_share", "slow_time", "highpass_time", "curvature")
PULSE, TIMES = sf.ExponentialPulse(2e-4), np.linspace(-0.05, 0.7, 600)
ALL = {name: FURTHER["all_effects"][name] for name in NAMES}


@pytest.mark.parametrize("name", [name for name, case in FURTHER.items() if set(case) & set(NAMES)])
def test_reference_curves(name):
    case, curve = FURTHER[name], curve_of(name)
    detector = {key: case[key] for key in NAMES if key in case}
    model = sf.FlashModel(shell(case["shape"]), PULSE, case["diffusivity"], biot=case["biot"], **detector)
    assert np.abs(sf.simulate(model, curve.times) - curve.signal).max() < 2e-8
    # Each set of effects is a program of its own, and `all_effects` holds the single ones.
    if name not in NAMES:
        assert np.abs(sf.simulate(model, curve.times, solver=sf.FiniteVolume()) - curve.signal).max() < 1e-5


@pytest.mark.parametrize("time", [0.0, 1e-9, 0.4 / np.pi**2, 0.1 / np.pi**2, 2e-4])
def test_rates_that_vanish_or_equal_each_other_a_modes_or_the_pulses(time):
    detector = {"response_time": time, "slow_share": 0.3, "slow_time": time}
    rise = sf.simulate(sf.FlashModel(SLAB, PULSE, 1e-5, **detector), TIMES)
    np.testing.assert_allclose(rise, exact(TIMES, 1e-5, 0.0, **detector), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [sf.Modal(), sf.FiniteVolume()], ids=["modal", "finite volume"])
def test_gradients_under_jit_and_vmap_match_the_oracles(solver):
    times = TIMES[50::110]
    points = np.array(
        [list(ALL.values()), [0.0, 0.0, 0.0, 0.08, 2.0, 0.0], [0.0, 0.4 / np.pi**2, 0.1, 0.08, 2.0, 0.0]]
    )

    def ours(point):
        model = sf.FlashModel(SLAB, PULSE, 1e-5, **dict(zip(NAMES, point, strict=True)))
        return sf.simulate(model, times, solver=solver).sum()

    def oracle(point):
        return exact(times, 1e-5, 0.0, **dict(zip(NAMES, point, strict=True))).sum()

    expected = [
        [
            (4 * oracle(point + step) - oracle(point + 2 * step) - 3 * oracle(point)) / 2e-5
            for step in 1e-5 * np.eye(6)
        ]
        for point in points
    ]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(ours)))(points),
        expected,
        rtol=1e-4 if solver == sf.Modal() else 2e-3,
        atol=1e-5,
    )


@pytest.mark.parametrize(
    "name", ["response_time", "slow_share", "highpass_time", "curvature", "sphere_response_time"]
)
def test_a_fit_finds_each_effect_from_the_data(name):
    case = FURTHER[name]
    truth = {key: case[key] for key in ("diffusivity", *NAMES) if key in case}
    found = sf.fit(curve_of(name), shell(case["shape"]), PULSE, free=(*truth, *FOUR[1:]))
    assert {key: found.parameters[key] for key in truth} == close(truth, rel=1e-4)


def test_every_estimator_corrects_for_a_known_detector():
    lags = {name: ALL[name] for name in NAMES[:4]}
    times = np.linspace(-0.05, 1.5, 2001)
    table = sf.compare(sf.Thermogram(times, exact(times, 1e-5, 0.0, **lags)), SLAB, PULSE, **lags)
    for name, estimate in table.items():
        assert estimate.diffusivity == close(1e-5, rel=3e-3 if name == "one_step" else 1e-5)
    with pytest.raises(sf.FlashError, match="'curvature' is no option"):
        sf.integral_estimate(curve_of("curvature"), SLAB, PULSE, curvature=-0.08)


@pytest.mark.slow
def test_budget_and_bound_know_the_detector():
    curve, step = curve_of("response_time"), 1e-5
    up, down = (sf.fit(curve, SLAB, PULSE, response_time=0.012 + side).diffusivity for side in (step, -step))
    (term, _) = sf.budget(
        sf.fit, curve, SLAB, PULSE, response_time=0.012, inputs={"response_time": 1e-3}
    ).terms
    assert term.sensitivity == close((up - down) / (2 * step), rel=1e-4)
    model, free = sf.FlashModel(SLAB, PULSE, 1e-5, biot=0.1, response_time=0.012), (*FOUR, "response_time")
    fitted = sf.fit(curve, SLAB, PULSE, free=free, noise=0.01)
    assert sf.cramer_rao_bound(model, curve.times, 0.01, free=free) == close(fitted.uncertainty, rel=1e-4)


def test_a_value_with_an_uncertainty_joins_the_budget_or_holds_a_free_parameter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    setup = "--thickness 2mm --pulse exponential:0.2ms --value response_time=12ms"
    assert (
        command(f"simulate --diffusivity 10mm2/s --biot 0.1 --noise 0.003 --output a.csv {setup}").exit_code
        == 0
    )
    (curve,) = (shot.curve for shot in sf.read("a.csv"))
    expected = sf.budget(sf.fit, curve, SLAB, PULSE, response_time=0.012, inputs={"response_time": 1e-4})
    fixed, held = (
        json.loads(command(f"analyze a.csv --json {setup}+-0.1ms {flags}").stdout)["shots"][0]
        for flags in ("--effects none", f"--free {','.join(FOUR)},response_time")
    )
    assert fixed["uncertainty"] == close(expected.uncertainty, rel=0.01)
    # A prior is narrowed by what the curve itself says of the lag.
    priors = {"response_time": (0.012, 1e-4)}
    with_prior = sf.fit(curve, SLAB, PULSE, free=(*FOUR, "response_time"), priors=priors)
    assert held["uncertainty"] == close(with_prior.uncertainty, rel=0.01)
    assert 0.9 * expected.uncertainty < held["uncertainty"] < expected.uncertainty


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"slow_share": 0.1}, "slow_time"),
        ({"response_time": -1e-3}, "response_time"),
        ({"highpass_time": 0}, "highpass_time must be above zero; leave it out"),
    ],
)
def test_a_wrong_detector_is_named(values, cause):
    with pytest.raises(sf.FlashError, match=cause):
        sf.FlashModel(SLAB, PULSE, 1e-5, **values)
