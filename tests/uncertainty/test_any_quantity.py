"""Budgets for any parameter, with priors and correlated inputs, held to differences and to Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, close, compilations, shell, shot
from oracles import geometric_factor

import shellflash_jax as sf

NOISY = shot(biot=0.1, noise=0.01)
FOR_THICKNESS = {"free": ("thickness", *FOUR[1:]), "diffusivity": ALPHA}


def by_name(budget):
    return {term.name: term for term in budget.terms}


def test_a_free_thickness_is_the_result_and_a_given_diffusivity_an_input():
    plain = sf.fit(NOISY, SLAB, PULSE)
    found = sf.budget(sf.fit, NOISY, SLAB, PULSE, inputs={"diffusivity": 0.01 * ALPHA}, **FOR_THICKNESS)
    # The curve fixes L²/α, so L has half the relative uncertainty of α.
    assert found.value == close(2e-3 * np.sqrt(ALPHA / plain.value))
    assert by_name(found)["diffusivity"].contribution == close(0.005 * found.value)
    assert by_name(found)["signal noise"].contribution / found.value == close(
        plain.uncertainty / plain.value / 2, rel=1e-3
    )
    assert " ± 0.010 mm; " in str(found)
    assert " mm;" in str(found)

    model = sf.FlashModel(SLAB, PULSE, ALPHA, biot=0.1)
    of_alpha = sf.cramer_rao_bound(model, TIMES, 0.01) / ALPHA
    for of in (None, "thickness"):
        assert sf.cramer_rao_bound(model, TIMES, 0.01, free=FOR_THICKNESS["free"], of=of) == close(
            1e-3 * of_alpha
        )


def test_any_free_parameter_and_no_other():
    plain = sf.fit(NOISY, SLAB, PULSE, noise=0.01)
    model = sf.FlashModel(SLAB, PULSE, ALPHA, biot=0.1)
    expected = close(plain.uncertainties["biot"], rel=0.03)
    assert sf.budget(sf.fit, NOISY, SLAB, PULSE, of="biot", noise=0.01).uncertainty == expected
    assert sf.cramer_rao_bound(model, TIMES, 0.01, of="biot") == expected
    assert 0.01 * np.linalg.norm(sf.sensitivity(sf.fit, NOISY, SLAB, PULSE, of="biot")) == expected
    drawn = sf.monte_carlo(sf.fit, NOISY, SLAB, PULSE, of="biot", noise=0.01, draws=200)
    assert drawn.scatter == close(plain.uncertainties["biot"], rel=0.15)
    for estimator in (sf.fit, sf.transform_estimate):
        with pytest.raises(sf.FlashError, match="no single free parameter"):
            sf.budget(estimator, NOISY, SLAB, PULSE, of="thickness")


def test_a_users_number_has_no_unit_until_they_name_it_and_its_keywords_are_inputs():
    def thickness(curve, geometry, pulse, alpha, factor=6.0):
        return jnp.sqrt(factor * alpha * (jnp.trapezoid(1 - curve.signal, curve.times) - pulse.centroid))

    arguments = {"alpha": ALPHA, "noise": 1e-3, "inputs": {"alpha": 0.02 * ALPHA, "factor": 0.06}}
    bare = sf.budget(thickness, shot(), SLAB, PULSE, **arguments)
    assert "mm" not in str(bare)
    assert [term.contribution for term in bare.terms[:2]] == close([2e-5, 1e-5], rel=1e-3)
    assert str(sf.budget(thickness, shot(), SLAB, PULSE, of="thickness", **arguments)).startswith(
        "thickness 2.000"
    )


def test_the_result_may_have_the_name_of_an_input():
    """A free thickness forgets where it started. A user's own follows the thickness that was measured."""
    inputs = {"thickness": 1e-4, "diffusivity": 0.01 * ALPHA}
    fitted = sf.budget(sf.fit, NOISY, SLAB, PULSE, of="thickness", inputs=inputs, **FOR_THICKNESS)
    assert by_name(fitted)["thickness"].contribution == close(0, abs=1e-9)
    assert by_name(fitted)["diffusivity"].contribution == close(0.005 * fitted.value)

    def with_coating(curve, geometry, pulse):
        return 3 * geometry.thickness

    own = sf.budget(with_coating, NOISY, SLAB, PULSE, of="thickness", inputs={"thickness": 1e-4}, noise=0.01)
    assert (own.value, own.uncertainty) == close((6e-3, 3e-4))


@pytest.mark.parametrize("rho", [0.7, -0.4])
def test_correlated_inputs_of_unequal_uncertainty(rho):
    def volume(curve, geometry, pulse, width=5e-3):
        return geometry.thickness * width**2

    inputs = {"thickness": 1e-5, "width": 6e-5}
    options = {"inputs": inputs, "correlations": {tuple(inputs): rho}, "noise": 0.01}
    first, second = 1e-5 / 2e-3, 2 * 6e-5 / 5e-3
    expected = 5e-8 * np.sqrt(first**2 + second**2 + 2 * rho * first * second)
    assert sf.budget(volume, NOISY, SLAB, PULSE, **options).uncertainty == close(expected)
    assert sf.monte_carlo(volume, NOISY, SLAB, PULSE, draws=5000, **options).scatter == close(
        expected, rel=0.03
    )


def test_a_prior_is_a_term_and_is_drawn():
    options = {"priors": {"thickness": (2e-3, 2e-5)}, "noise": 0.01}
    found = sf.budget(sf.fit, NOISY, SLAB, PULSE, **options)
    assert by_name(found)["thickness"].contribution == close(0.02 * found.value, rel=1e-4)
    assert by_name(found)["signal noise"].contribution == close(
        sf.fit(NOISY, SLAB, PULSE, noise=0.01).uncertainty, rel=1e-3
    )
    assert sf.monte_carlo(sf.fit, NOISY, SLAB, PULSE, draws=200, **options).scatter == close(
        found.uncertainty, rel=0.15
    )


def test_an_estimator_that_moves_in_steps_gets_no_uncertainty():
    def parker(curve, geometry, pulse):
        return 0.1388 * geometry.thickness**2 / jnp.asarray(curve.times)[jnp.argmax(curve.signal > 0.4)]

    table = sf.compare(NOISY, SLAB, PULSE, estimators={"parker": parker})
    found = sf.budget(parker, NOISY, SLAB, PULSE)
    for result in (table["parker"], found):
        assert np.isnan(result.uncertainty)
        assert result.status == sf.Status.NO_JACOBIAN
    assert "monte_carlo" in str(table)
    assert "monte_carlo" in str(found)
    assert (
        sf.budget(lambda curve, geometry, pulse: geometry.thickness**2, NOISY, SLAB, PULSE).uncertainty == 0
    )


def test_two_radii_from_one_caliper_and_a_shells_thickness():
    tube = shell("cylinder", inner=5e-3)
    curve = shot(tube)

    def slope(inner, outer):
        moved = [geometric_factor(2, 5e-3 + step * inner, 7e-3 + step * outer) for step in (1e-8, -1e-8)]
        return np.log(moved[0] / moved[1]) / 2e-8

    def relative(inputs, **more):
        found = sf.budget(sf.fit, curve, tube, PULSE, inputs=inputs, **more)
        return found.uncertainty / ALPHA

    radii = {"inner_radius": 1e-5, "outer_radius": 1e-5}
    for rho in (1.0, 0.5, -1.0):
        variance = slope(1, 0) ** 2 + slope(0, 1) ** 2 + 2 * rho * slope(1, 0) * slope(0, 1)
        # The fit's α follows G closely, but not exactly.
        assert relative(radii, correlations={tuple(radii): rho}) == close(1e-5 * variance**0.5, abs=1e-4)
    assert relative({"thickness": 1e-5}) == close(1e-5 * slope(0, 1), rel=0.01)
    assert relative({"thickness": 1e-5, "outer_radius": 1e-5}) == close(1e-5 * slope(0, 1), rel=0.01)
    arguments = {"inputs": radii, "correlations": {tuple(radii): 0.9}, "noise": 1e-4}
    drawn = sf.monte_carlo(sf.fit, curve, tube, PULSE, draws=200, **arguments)
    assert drawn.scatter == close(sf.budget(sf.fit, curve, tube, PULSE, **arguments).uncertainty, rel=0.15)


@pytest.mark.parametrize(
    ("correlations", "cause"),
    [
        ({("thickness", "peak_time"): 0.9, ("thickness", "flash_time"): 0.9}, "No covariance"),
        ({("thickness", "peak_time"): 1.5}, "from -1 to 1"),
        ({("thickness", "biot"): 0.5}, "no uncertainty"),
        ({("thickness", "thickness"): 0.5}, "pairs of two"),
        ({("thickness", "peak_time"): 0.5, ("peak_time", "thickness"): 0.4}, "two correlations"),
    ],
)
def test_impossible_correlations(correlations, cause):
    inputs = dict.fromkeys(("thickness", "peak_time", "flash_time"), 1e-6)
    with pytest.raises(sf.FlashError, match=cause):
        sf.budget(sf.fit, NOISY, SLAB, PULSE, inputs=inputs, correlations=correlations)


def test_a_fits_budget_compiles_nothing_and_its_sensitivity_only_once():
    sf.fit(NOISY, SLAB, PULSE)
    inputs = {"thickness": 1e-5, "peak_time": 1e-5, "flash_time": 1e-5}
    assert compilations(lambda: sf.budget(sf.fit, NOISY, SLAB, PULSE, inputs=inputs, noise=0.01)) == 0
    assert compilations(lambda: sf.sensitivity(sf.fit, NOISY, SLAB, PULSE, window=(0.002, 0.08))) <= 1
    assert compilations(lambda: sf.sensitivity(sf.fit, NOISY, SLAB, PULSE, window=(0.004, 0.07))) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {
            "weights": np.linspace(1, 3, 1001),
            "regressors": np.sin(500 * TIMES)[:, None],
            "bounds": {"biot": (0.11, 1)},
        },
        {"loss": "cauchy", "priors": {"biot": (0.102, 1e-3)}},
    ],
    ids=["weights, regressors and a bound", "robust with a prior"],
)
def test_the_quick_derivatives_are_those_of_jax_grad(options):
    def traced_fit(curve, geometry, pulse, **options):
        return sf.fit(curve, geometry, pulse, **options)

    inputs = {"thickness": 1e-5, "peak_time": 1e-5, "flash_time": 1e-5}
    quick, exact = (
        sf.budget(one, NOISY, SLAB, PULSE, inputs=inputs, **options) for one in (sf.fit, traced_fit)
    )
    np.testing.assert_allclose(quick.sensitivities, exact.sensitivities, rtol=1e-6)
    if "loss" not in options:
        by_grad = jax.grad(lambda signal: sf.fit(sf.Thermogram(TIMES, signal), SLAB, PULSE, **options).value)(
            NOISY.signal
        )
        slopes = sf.sensitivity(sf.fit, NOISY, SLAB, PULSE, **options)
        np.testing.assert_allclose(slopes, by_grad, atol=1e-10 * abs(by_grad).max(), rtol=0)
