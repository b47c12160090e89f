import jax
import numpy as np
import pytest
from cases import SLAB, close
from instrument_shots import exact
from rig_shots import PULSE, RIG, SHARED, measured, three
from scipy.optimize import least_squares

import shellflash_jax as sf


def test_optimum_and_full_covariance_are_scipys():
    noises, units = [0.01, 0.003, 0.02], np.array([1e-6, 1e-3, 1e-3, *[1] * 9])
    shots = three(noises)

    def residuals(point):
        (alpha, lag, shift), own = (point * units)[:3], point[3:].reshape(3, 3)
        return np.concatenate(
            [
                (
                    amplitude
                    * exact(
                        curve.times,
                        alpha,
                        biot,
                        thickness=float(slab.thickness),
                        response_time=lag,
                        shift=shift,
                    )
                    + offset
                    - curve.signal
                )
                / noise
                for (curve, slab, _), (amplitude, biot, offset), noise in zip(shots, own, noises, strict=True)
            ]
        )

    expected = least_squares(residuals, [40, 5, 1, *[1, 0.05, 0] * 3], jac="3-point", diff_step=None)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * np.outer(units, units)
    found, deviations = sf.fit_joint(shots, shared=SHARED, noise=noises), np.sqrt(covariance.diagonal())
    assert found.ok and found.names[3:5] == ("amplitude[0]", "biot[0]")
    np.testing.assert_allclose((found.values - expected.x * units) / deviations, 0, atol=0.02)
    np.testing.assert_allclose(
        (found.covariance - covariance) / np.outer(deviations, deviations), 0, atol=0.01
    )
    assert found.uncertainties["biot"] == close(deviations[4::3], rel=0.01)
    assert [len(part) for part in found.residuals] == [700, 750, 800]
    estimated = sf.fit_joint(shots, shared=SHARED)
    assert estimated.uncertainty == close(found.uncertainty, rel=0.15) and "agreement" in str(estimated)


def test_the_shot_that_disagrees_is_named():
    shots = [
        (measured(seed=seed, diffusivity=4e-5 * (1 + 0.03 * (seed == 2))), SLAB, PULSE) for seed in range(5)
    ]
    found = sf.fit_joint(shots, **RIG)
    assert (found.status, found.outlier) == (sf.Status.SHOTS_DISAGREE, 2) and "shot 2" in found.reason
    assert sf.fit_joint(shots[:2] + shots[3:], **RIG).outlier is None


@pytest.mark.slow
def test_a_shared_prior_counts_once_and_derivatives_match_refitting():
    shots = three()
    held = sf.fit_joint(shots, shared=SHARED, priors={"diffusivity": (4e-5, 1e-9)})
    assert held.uncertainty == close(1e-9, rel=0.01)

    def value(factor):
        (curve, slab, pulse), *others = shots
        return sf.fit_joint(
            [(curve, sf.Slab(slab.thickness * factor), pulse), *others], shared=SHARED, noise=0.01
        ).diffusivity

    assert jax.grad(value)(1.0) == close((value(1.002) - value(0.998)) / 0.004, rel=5e-3)


@pytest.mark.slow
def test_it_runs_under_jit_and_shares_a_layers_unknown():
    def wall(size):
        return sf.LayeredWall(
            [
                sf.Layer(size, volumetric_heat_capacity=2e6, diffusivity=4e-5),
                sf.Layer(1e-3, volumetric_heat_capacity=2e6),
            ]
        )

    curves = [measured(size + 1e-3, noise=0.003, rig={}) for size in (1e-3, 2e-3)]

    def value(sizes):
        return sf.fit_joint(
            [(curve, wall(size), PULSE) for curve, size in zip(curves, sizes, strict=True)]
        ).diffusivity

    assert (
        jax.jit(value)(np.array([1e-3, 2e-3]))
        == close(value([1e-3, 2e-3]), rel=1e-6)
        == close(4e-5, rel=0.01)
    )


def test_a_bad_shot_is_named():
    flat = sf.Thermogram(np.arange(50.0), np.ones(50))
    with pytest.raises(sf.FlashError, match="Shot 1: The signal is flat"):
        sf.fit_joint([three()[0], (flat, SLAB, PULSE)])
