from types import SimpleNamespace

import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, paper_model, shell, shot
from oracles import geometric_factor
from scipy import stats

import shellflash_jax as sf

CLEAN = sf.Thermogram(TIMES, np.asarray(sf.simulate(paper_model("slab", "outward"), TIMES)))
AMPLITUDE = float(paper_model("slab", "outward").amplitude)


@pytest.mark.slow
def test_budget_terms_are_the_analytic_ones_and_monte_carlo_agrees():
    inputs = {"thickness": 1e-5, "peak_time": 1e-5, "flash_time": 1e-5, "amplitude": 1e-4}
    arguments = {"inputs": inputs, "noise": sf.Noise(0.005, 0.5), "amplitude": AMPLITUDE}
    result, lag = sf.budget(sf.integral_estimate, CLEAN, SLAB, PULSE, **arguments), 4e-6 / 6 / ALPHA
    expected = {
        "thickness": 2 / 2e-3,
        "peak_time": 2 / lag,
        "flash_time": 1 / lag,
        "amplitude": -(0.098 - lag) / lag / AMPLITUDE,
    }
    slopes = {term.name: term.sensitivity / ALPHA for term in result.terms if term.name in inputs}
    assert slopes == close(expected, rel=1e-4)
    assert [term.contribution for term in result.terms] == sorted(
        (term.contribution for term in result.terms), reverse=True
    )
    assert result.interval == close(stats.norm.interval(0.95, result.value, result.uncertainty))
    assert str(result).splitlines()[3].startswith("thickness")
    check = sf.monte_carlo(sf.integral_estimate, CLEAN, SLAB, PULSE, draws=3000, **arguments)
    assert check.scatter == close(result.uncertainty, rel=0.05)
    assert np.array_equal(
        check.values, sf.monte_carlo(sf.integral_estimate, CLEAN, SLAB, PULSE, draws=3000, **arguments).values
    )


def test_budget_of_a_shells_radii():
    result = sf.budget(
        sf.integral_estimate, shot(shell("cylinder")), shell("cylinder"), PULSE, inputs={"inner_radius": 1e-5}
    )
    slope = np.log(geometric_factor(2, 1e-3 + 1e-8, 3e-3) / geometric_factor(2, 1e-3 - 1e-8, 3e-3)) / 2e-8
    assert result.terms[0].sensitivity == close(ALPHA * slope, rel=1e-5)


def test_a_users_own_estimator():
    def mean_of_three(curve, geometry, pulse):
        return SimpleNamespace(diffusivity=curve.signal[:3].mean())

    assert sf.budget(mean_of_three, CLEAN, SLAB, PULSE, noise=0.3).uncertainty == close(0.3 / np.sqrt(3))


def test_conductivity_adds_relative_uncertainties():
    estimate = sf.fit(shot(noise=0.02), SLAB, PULSE)
    result = sf.conductivity(estimate, density=(2700, 27), specific_heat=(896, 896 * 0.03))
    assert result.value == close(estimate.diffusivity * 2700 * 896)
    assert result.uncertainty / result.value == close(
        np.linalg.norm([estimate.uncertainty / estimate.diffusivity, 0.01, 0.03])
    )
