"""What a calibration says of one shot."""

import numpy as np
import pytest
from cases import PULSE, SLAB, close, shot
from scipy import stats

import shellflash_jax as sf
from shellflash_jax.analysis.weighing.calibrated import Calibrated
from shellflash_jax.analysis.weighing.record import Record
from shellflash_jax.fitting.problem import FitProblem
from shellflash_jax.readers.setup.instrument import Instrument

NAMES = ("shift", "response_time", "slow_share")
DEVIATIONS = np.array([1e-5, 3e-4, 0.02])
CORRELATIONS = np.array([[1, -0.8, 0.1], [-0.8, 1, 0.4], [0.1, 0.4, 1]])
COVARIANCE = CORRELATIONS * np.outer(DEVIATIONS, DEVIATIONS)


def calibrated(slow_time=0.01, flash_doubt=0.0):
    """For a shot with a half-rise time of 8 ms."""
    curve = shot(biot=0.1, noise=0.01)
    record = Record(FitProblem.of(curve, SLAB, PULSE), sf.fit(curve, SLAB, PULSE), None)
    instrument = Instrument(values={"slow_time": slow_time}, names=NAMES, covariance=COVARIANCE)
    return Calibrated.of(instrument, record, (), flash_doubt)


def test_its_likelihood_is_scipys():
    errors = np.array([2e-5, 1e-4, -0.03])
    normal = stats.multivariate_normal(cov=CORRELATIONS)
    expected = 2 * (normal.logpdf(np.zeros(3)) - normal.logpdf(errors / DEVIATIONS))
    assert np.sum((calibrated().whitening @ errors) ** 2) == close(expected)


def test_the_shots_own_trigger_widens_the_delay_alone():
    added = calibrated(flash_doubt=5e-4).covariance - COVARIANCE
    np.testing.assert_allclose(added, np.diag([5e-4**2, 0, 0]), atol=1e-18)


@pytest.mark.parametrize(("slow_time", "holds"), [(1e-4, False), (0.01, True), (1.0, False)])
def test_a_limit_on_a_slow_path_holds_only_near_the_references_speed(slow_time, holds):
    assert ("slow_share" in calibrated(slow_time).names) == holds
