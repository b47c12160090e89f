import re

import jax
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, shot

import shellflash_jax as sf

NOISE = np.random.default_rng(0).standard_normal((1000, 1001))


BAD = {
    sf.Status.NOT_FINITE: (TIMES, np.where(np.arange(1001) == 5, np.nan, shot().signal), "NaN"),
    sf.Status.TIMES_NOT_INCREASING: (TIMES[::-1].copy(), shot().signal, "do not increase"),
    sf.Status.TOO_FEW_SAMPLES: (TIMES - 0.0995, shot().signal, "Fewer than 10"),
    sf.Status.NO_RISE: (TIMES, np.full(1001, 0.7), "flat"),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [sf.integral_estimate, sf.fit, sf.transform_estimate, sf.half_rise_estimate]
)
def test_bad_curves_raise_or_become_a_status(method):
    for times, signal, cause in [*BAD.values(), *((TIMES, row, "pure noise") for row in NOISE[:30])]:
        with pytest.raises(sf.FlashError, match=cause):
            method(sf.Thermogram(times, signal), SLAB, PULSE)
    if method in (sf.integral_estimate, sf.fit):
        times, signals = (
            np.array([*(case[part] for case in BAD.values()), good, good])
            for part, good in enumerate((TIMES, shot().signal))
        )
        results = jax.jit(jax.vmap(lambda t, y, size: method(sf.Thermogram(t, y), sf.Slab(size), PULSE)))(
            times, signals, np.array([2e-3] * 4 + [-2e-3, 2e-3])
        )
        assert results.status.tolist() == [*BAD, sf.Status.INVALID_MODEL, sf.Status.OK]
        assert np.isnan(results.diffusivity[:-1]).all()
        assert results.diffusivity[-1] == close(ALPHA, rel=1e-5)


def test_three_samples_are_too_few():
    with pytest.raises(sf.FlashError, match="Fewer than 10"):
        sf.integral_estimate(sf.Thermogram([0, 1, 2], [0, 0.5, 1]), SLAB, PULSE)


@pytest.mark.parametrize("method", [sf.transform_estimate, sf.half_rise_estimate, sf.fit])
@pytest.mark.slow
def test_a_batch_calls_lapack_on_no_stack_of_matrices(method):
    """Such calls from two threads at once wait for each other for ever."""
    batched = jax.jit(lambda signals: method(sf.Thermogram(TIMES, signals), SLAB, PULSE).value)
    calls = re.findall(r"lapack_\w+\(.*", batched.lower(np.ones((3, len(TIMES)))).as_text())
    assert calls and not [call for call in calls if re.search(r"tensor<3x\d+x\d+", call)]
