import itertools

import jax
import numpy as np
import optax
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, reference, shot
from scipy.optimize import least_squares

import shellflash_jax as sf

NOISY = shot(amplitude=1.5, biot=0.1, offset=0.3, noise=0.02)


@pytest.mark.slow
def test_exact_curves_over_the_whole_range():
    for alpha, biot, scale in itertools.product([5e-8, 1e-5, 2e-3], [0, 0.01, 0.5, 5], [1e-6, -1, 1e6]):
        time_scale = 4e-6 / alpha
        pulse = sf.ExponentialPulse(0.02 * time_scale)
        for start, end in ((0, 2), (-0.1, 0.6), (0.01, 20)):
            times = np.linspace(start, end, 1001) * time_scale
            result = sf.fit(
                shot(SLAB, pulse, alpha, times=times, amplitude=scale, biot=biot, offset=0.3 * scale),
                SLAB,
                pulse,
            )
            assert result.diffusivity == close(alpha, rel=1e-6), (alpha, biot, scale, end)
            assert result.ok
            assert result.model.biot >= 0


def test_an_independent_exact_curve():
    model, exact = reference("sphere_loss")
    result = sf.fit(exact, model.geometry, model.pulse)
    assert (result.diffusivity, result.model.biot) == close((ALPHA, 0.3), rel=1e-7)


def test_agrees_with_scipy_in_optimum_covariance_and_criteria():
    def residuals(point):
        return (
            shot(SLAB, PULSE, point[0] * 1e-6, amplitude=point[1], biot=point[2], offset=point[3]).signal
            - NOISY.signal
        )

    found = least_squares(
        residuals, [90, 1, 0.2, 0.1], jac="3-point", bounds=(0, np.inf), xtol=1e-14, ftol=1e-14
    )
    units, result = np.array([1e-6, 1, 1, 1]), sf.fit(NOISY, SLAB, PULSE, noise=0.02)
    np.testing.assert_allclose(list(result.parameters.values()), found.x * units, rtol=1e-6)
    np.testing.assert_allclose(
        result.covariance,
        0.02**2 * np.linalg.inv(found.jac.T @ found.jac) * np.outer(units, units),
        rtol=1e-3,
    )
    np.testing.assert_allclose(result.residuals, -found.fun, atol=1e-6)
    deviance = 1001 * (np.log(2 * np.pi * np.mean(found.fun**2)) + 1)
    assert (result.aic, result.bic) == close((deviance + 10, deviance + 5 * np.log(1001)))
    assert np.diagonal(result.correlations) == close(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"optimizer": optax.adam(0.01)}, {"optimizer": optax.lbfgs()}, {"solver": sf.FiniteVolume(201, 1e-7)}],
    ids=["adam", "lbfgs", "finite volume"],
)
def test_optimisers_and_solvers_agree(options):
    for curve in (NOISY, shot(noise=0.02, seed=3), shot(noise=0.02, seed=4)):
        usual, other = sf.fit(curve, SLAB, PULSE), sf.fit(curve, SLAB, PULSE, **options)
        assert abs(other.diffusivity - usual.diffusivity) < 0.1 * usual.uncertainty
        assert other.ok


def test_loss_free_curves_end_on_the_bound_and_say_so():
    results = [sf.fit(shot(noise=0.02, seed=seed), SLAB, PULSE) for seed in range(12)]
    assert all(result.ok and result.model.biot >= 0 for result in results)
    assert {result.at_bound for result in results} == {(), ("biot",)}
    assert all((result.model.biot == 0) == bool(result.at_bound) for result in results)


def test_drift_and_shift():
    times = np.linspace(-0.02, 0.1, 1001)
    curve = shot(times=times, biot=0.2, drift=1.5, shift=7e-4, offset=-2)
    found = sf.fit(
        curve, SLAB, PULSE, free=("diffusivity", "amplitude", "biot", "offset", "drift", "shift")
    ).parameters
    assert [found[name] for name in ("diffusivity", "drift", "shift")] == close([ALPHA, 1.5, 7e-4], rel=1e-6)


def test_window_mask_and_weights_against_scipy():
    sigma, mask = np.linspace(0.01, 0.05, 1001), np.arange(1001) % 7 > 0
    kept = mask & (TIMES >= 0.002) & (TIMES <= 0.06)
    spoiled = sf.Thermogram(TIMES, np.where(kept, NOISY.signal, np.nan))

    def residuals(point):
        return (
            (
                shot(SLAB, PULSE, point[0] * 1e-6, amplitude=point[1], biot=0.1, offset=0.3).signal
                - NOISY.signal
            )
            / sigma
        )[kept]

    options = {"window": (0.002, 0.06), "mask": mask, "weights": sigma**-2, "biot": 0.1, "offset": 0.3}
    result = sf.fit(spoiled, SLAB, PULSE, free=("diffusivity", "amplitude"), **options)
    assert result.diffusivity == close(least_squares(residuals, [90, 1], jac="3-point").x[0] * 1e-6, rel=1e-6)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_ignores_outliers(loss):
    signal = NOISY.signal.copy()
    signal[50:120:9] += 1
    spiked, clean = sf.Thermogram(TIMES, signal), sf.fit(NOISY, SLAB, PULSE)
    robust = sf.fit(spiked, SLAB, PULSE, loss=loss)
    assert abs(sf.fit(spiked, SLAB, PULSE).diffusivity - clean.diffusivity) > 10 * clean.uncertainty
    assert abs(robust.diffusivity - clean.diffusivity) < 2 * clean.uncertainty
    assert robust.uncertainty == close(clean.uncertainty, rel=0.25)


def test_a_prior_passes_its_uncertainty_on():
    result = sf.fit(NOISY, SLAB, PULSE, priors={"thickness": (2e-3, 1e-5)})
    plain = sf.fit(NOISY, SLAB, PULSE)
    assert result.diffusivity == close(plain.diffusivity, rel=1e-5)
    assert result.uncertainty == close(np.hypot(plain.uncertainty, 0.01 * plain.diffusivity), rel=0.01)


def test_what_the_curve_cannot_determine_is_named():
    degenerate = sf.fit(shot(), SLAB, PULSE, free=("diffusivity", "amplitude", "thickness"))
    assert degenerate.undetermined == ("diffusivity", "geometry.thickness")
    assert degenerate.uncertainty == np.inf
    cut_short = sf.fit(shot(times=np.linspace(0, 0.005, 1001), noise=0.01), SLAB, PULSE)
    assert cut_short.status == sf.Status.UNDETERMINED
    assert "amplitude" in cut_short.reason
    assert "undetermined" in str(cut_short)


@pytest.mark.slow
def test_sensitivity_and_thickness_derivative_match_refitting():
    slopes = sf.sensitivity(sf.fit, NOISY, SLAB, PULSE)
    for index in (10, 70, 400):
        sides = [
            sf.fit(sf.Thermogram(TIMES, NOISY.signal + step * np.eye(1001)[index]), SLAB, PULSE)
            for step in (0.02, -0.02)
        ]
        assert slopes[index] == close((sides[0].diffusivity - sides[1].diffusivity) / 0.04, rel=2e-3)
    value, slope = jax.jvp(
        lambda thickness: sf.fit(NOISY, sf.Slab(thickness), PULSE).diffusivity, (2e-3,), (1.0,)
    )
    assert slope == close(2 * value / 2e-3, rel=1e-6)


@pytest.mark.slow
def test_reverse_mode_through_a_finite_volume_fit():
    model, exact = reference("slab_paper")

    def value(thickness):
        options = {"free": ["diffusivity"], "amplitude": 1.0, "solver": sf.FiniteVolume(31)}
        return sf.fit(exact, sf.Slab(thickness), model.pulse, **options).diffusivity

    alpha, slope = jax.value_and_grad(value)(2e-3)
    assert slope == close(2 * alpha / 2e-3, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"free": ("diffusivity", "bio")}, "names no single parameter"),
        ({"free": "diffusivity"}, "list of names"),
        ({"free": ("diffusivity",)}, "amplitude is neither free nor given"),
        ({"loss": "l3"}, "loss must be"),
        ({"window": (0.1, 0.0)}, "window"),
        ({"weights": -np.ones(1001)}, "negative"),
        ({"biot": -1.0}, "biot"),
        ({"noise": np.ones(5)}, "1001 samples"),
    ],
)
def test_wrong_options(options, cause):
    with pytest.raises(sf.FlashError, match=cause):
        sf.fit(NOISY, SLAB, PULSE, **options)
