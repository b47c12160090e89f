"""The budgets of robust, joint and finite-volume fits, held to refitting and to Monte Carlo."""

import numpy as np
import pytest
from cases import PULSE, SLAB, TIMES, close, compilations, shell, shot
from rig_shots import SHARED, three

import shellflash_jax as sf
from shellflash_jax.fitting.derivatives import response

NOISY = shot(biot=0.1, noise=0.01)


def by_name(budget):
    return {term.name: term for term in budget.terms}


def test_a_joint_fits_budget():
    shots = three()
    joint = sf.fit_joint(shots, shared=SHARED)
    inputs = {"thickness": 2e-6, "peak_time": 1e-5}
    assert compilations(lambda: sf.budget(sf.fit_joint, shots, inputs=inputs, shared=SHARED)) == 0
    found = by_name(sf.budget(sf.fit_joint, shots, inputs=inputs, shared=SHARED))

    def refitted(shot, step):
        moved = list(shots)
        moved[shot] = shots[shot][0], sf.Slab(shots[shot][1].thickness + step), shots[shot][2]
        return sf.fit_joint(moved, shared=SHARED).value

    errors = np.array([(refitted(shot, 2e-6) - refitted(shot, -2e-6)) / 2 for shot in range(3)])
    assert found["thickness"].contribution == close(np.linalg.norm(errors), rel=0.01)
    assert found["thickness"].sensitivity == close(errors.sum() / 2e-6, rel=0.01)
    assert found["signal noise"].contribution == close(joint.uncertainty)

    one = by_name(sf.budget(sf.fit_joint, shots, inputs={"thickness[1]": 2e-6}, shared=SHARED))
    assert one["thickness[1]"].sensitivity == close(errors[1] / 2e-6, rel=0.01)


def test_shots_of_one_slab_share_its_error():
    repeats = sf.budget(sf.fit_joint, [(NOISY, SLAB, PULSE)] * 2, inputs={"thickness": 1e-5})
    assert by_name(repeats)["thickness"].contribution == close(0.01 * repeats.value, rel=1e-4)
    assert by_name(repeats)["thickness"].sensitivity == close(2 * repeats.value / SLAB.thickness, rel=1e-4)


@pytest.mark.slow
def test_monte_carlo_of_a_joint_fit_agrees_with_its_budget():
    shots = [(shot(biot=0.1, noise=0.01, seed=seed), SLAB, PULSE) for seed in (1, 2)]
    # Each of the two terms is about as large as the other.
    inputs = {"thickness": 3e-6}
    drawn = sf.monte_carlo(sf.fit_joint, shots, inputs=inputs, draws=200)
    assert drawn.scatter == close(sf.budget(sf.fit_joint, shots, inputs=inputs).uncertainty, rel=0.12)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_fits_noise_term_is_its_own_uncertainty(loss):
    spiked = sf.Thermogram(TIMES, np.asarray(NOISY.signal) + 0.3 * (np.arange(len(TIMES)) % 40 == 7))
    for noise in (None, 0.01):
        robust = sf.fit(spiked, SLAB, PULSE, loss=loss, noise=noise)
        found = sf.budget(sf.fit, spiked, SLAB, PULSE, inputs={"thickness": 1e-5}, loss=loss, noise=noise)
        assert by_name(found)["signal noise"].contribution == close(robust.uncertainty)
        assert by_name(found)["thickness"].contribution == close(0.01 * robust.value, rel=1e-4)


def test_correlated_inputs_show_the_derivative_by_the_first():
    tube = shell("cylinder", inner=5e-3)
    curve = shot(tube, biot=0.1)
    radii = {"inner_radius": 1e-5, "outer_radius": 1e-5}
    found = sf.budget(sf.fit, curve, tube, PULSE, inputs=radii, correlations={tuple(radii): 0.5})
    term = by_name(found)["inner_radius and outer_radius"]
    up, down = (sf.fit(curve, sf.CylindricalShell(5e-3 + step, 7e-3), PULSE).value for step in (1e-7, -1e-7))
    assert term.sensitivity == close((up - down) / 2e-7, rel=1e-4)
    assert abs(term.sensitivity) * term.uncertainty == close(term.contribution)


def test_a_budget_searches_once(monkeypatch):
    searches = []

    def counted(*arguments, search=response.search):
        searches.append(arguments)
        return search(*arguments)

    monkeypatch.setattr(response, "search", counted)
    monkeypatch.setattr("shellflash_jax.fitting.engine.search", counted)
    sf.budget(sf.fit, NOISY, SLAB, PULSE, inputs={"thickness": 1e-5, "peak_time": 1e-5}, noise=0.01)
    assert len(searches) == 1


@pytest.mark.slow
def test_the_budget_with_finite_volumes_is_that_with_modes():
    inputs = {"thickness": 1e-5, "peak_time": 1e-5, "flash_time": 1e-5}
    by_volumes = sf.budget(sf.fit, NOISY, SLAB, PULSE, inputs=inputs, solver=sf.FiniteVolume())
    by_modes = sf.budget(sf.fit, NOISY, SLAB, PULSE, inputs=inputs)
    np.testing.assert_allclose(by_volumes.sensitivities, by_modes.sensitivities, rtol=0.01)


def test_a_window_that_ends_on_a_sample_keeps_it_while_the_clock_moves():
    inputs = {"flash_time": 1e-5}
    by_window = sf.budget(sf.fit, NOISY, SLAB, PULSE, inputs=inputs, window=(TIMES[50], TIMES[400]))
    kept = (TIMES[50] <= TIMES) & (TIMES[400] >= TIMES)
    early, late = (
        sf.fit(sf.Thermogram(TIMES - step, NOISY.signal), SLAB, PULSE, mask=kept).value
        for step in (-1e-5, 1e-5)
    )
    assert by_name(by_window)["flash_time"].contribution == close(abs(late - early) / 2, rel=0.01)
