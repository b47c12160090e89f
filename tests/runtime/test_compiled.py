from collections import OrderedDict

import jax
import numpy as np
import pytest
from cases import PULSE, SLAB, TIMES, TWO, close, compilations, shell, shot

import shellflash_jax as sf
from shellflash_jax.runtime import cache, compiled


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A process that has compiled nothing yet, with its cache switched on."""
    monkeypatch.setattr(compiled, "_executables", OrderedDict())
    monkeypatch.setattr(cache, "_folder", None)
    return sf.enable_cache(tmp_path / "cache")


def test_length_window_direction_and_free_parameters_are_data(folder):
    sphere = shell("sphere")
    curves = [shot(sphere, times=np.linspace(0, 0.1, count), noise=0.01) for count in (1001, 1000, 300, 3300)]
    assert compilations(lambda: sf.fit(curves[0], sphere, PULSE)) >= 1

    def the_rest():
        for curve in curves:
            assert sf.fit(curve, sphere, PULSE).residuals.shape == curve.times.shape
        sf.fit(curves[0], sphere, PULSE, window=(1e-3, 0.08), mask=TIMES[7] != TIMES, loss="huber")
        sf.fit(curves[0], shell("sphere", "inward"), PULSE, free=TWO)
        sf.fit(curves[0], sphere, PULSE, free=(*TWO, "shift", "drift"), noise=0.01)
        str(sf.compare(curves[1], sphere, PULSE))

    assert compilations(the_rest) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [sf.fit, sf.transform_estimate, sf.integral_estimate, sf.half_rise_estimate]
)
def test_the_host_jit_and_padding_agree_with_each_other_and_with_differences(method):
    curve = shot(times=np.linspace(-0.01, 0.1, 700), noise=0.01)

    def estimate(signal):
        found = method(sf.Thermogram(curve.times, signal), SLAB, PULSE)
        return found.value, found.uncertainty

    found, unpadded = jax.jit(jax.value_and_grad(estimate, has_aux=True))(curve.signal)
    assert found == close(estimate(curve.signal), rel=1e-7)
    ripple = 1e-5 * np.sin(300 * curve.times)
    above, below = (estimate(curve.signal + sign * ripple)[0] for sign in (1, -1))
    assert unpadded @ ripple == close((above - below) / 2, rel=2e-3)
    np.testing.assert_allclose(
        sf.sensitivity(method, curve, SLAB, PULSE), unpadded, atol=1e-7 * abs(unpadded).max()
    )


def test_only_so_many_executables_are_kept(folder, monkeypatch):
    monkeypatch.setattr(compiled, "_MOST_KEPT", 2)
    for size in range(1, 5):
        compiled.compiled(jax.numpy.sin)(np.zeros(size))
    assert len(compiled._executables) == 2
