"""What a batch spends, counted and not timed."""

import jax
import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, TWO, shot

import shellflash_jax as sf
from shellflash_jax.batch import full_fit
from shellflash_jax.batch.table import cache
from shellflash_jax.batch.table.lattice import Lattice


@pytest.fixture
def solves(monkeypatch):
    """The model's solves for tables, none of which is kept from another test."""
    counts = []
    rises = Lattice.rises
    monkeypatch.setattr(cache, "_tables", type(cache._tables)())
    monkeypatch.setattr(Lattice, "rises", lambda *call: counts.append(len(call[1])) or rises(*call))
    return counts


def noisy(clean, noise, count):
    return sf.Thermogram(TIMES, clean + np.random.default_rng(0).normal(0, noise, (count, len(TIMES))))


def test_curves_without_noise_build_no_table(solves):
    batch = sf.fit_batch(noisy(shot().signal, 0, 17), SLAB, PULSE)
    assert (batch.fallbacks, solves) == ({"curves without noise": 17}, [])


def scattered(count):
    factors = np.geomspace(0.2, 20, count)
    biots = np.resize([0.0, 0.5, 2.0], count)
    pairs = zip(factors, biots, strict=True)
    return np.array([shot(diffusivity=ALPHA * factor, biot=biot).signal for factor, biot in pairs])


def share_of_a_loop(batch, solves):
    solves_for_a_fit = 22  # as timed for a slab
    return (sum(batch.fallbacks.values()) + sum(solves) / solves_for_a_fit) / len(batch.status)


def test_a_crowd_gets_its_tiles_and_a_few_scattered_curves_get_none(solves):
    clean = np.vstack([scattered(24), np.tile(shot(biot=0.1).signal, (40, 1))])
    batch = sf.fit_batch(noisy(clean, 2e-3, 64), SLAB, PULSE)
    assert batch.ok.all()
    assert 0 < sum(batch.fallbacks.values()) < 24
    assert share_of_a_loop(batch, solves) < 1


@pytest.mark.parametrize("free", [FOUR, (*FOUR, "shift")], ids=["plain", "shift"])
def test_no_tiles_are_begun_that_quiet_curves_would_need_halved_at_a_loss(free, solves):
    clean = [shot(diffusivity=ALPHA * factor, biot=0.1).signal for factor in np.geomspace(0.3, 3, 48)]
    batch = sf.fit_batch(noisy(np.array(clean), 2e-5, 48), SLAB, PULSE, free=free)
    assert batch.ok.all()
    assert share_of_a_loop(batch, solves) < 1.2


def test_a_background_costs_no_table(solves):
    batch = sf.fit_batch(noisy(5.0, 0.01, 500), SLAB, PULSE)
    assert (batch.fallbacks, set(batch.status)) == ({}, {sf.Status.NO_RISE})
    assert len(solves) == 1  # the survey's


@pytest.mark.slow
@pytest.mark.parametrize(("pulse", "shift"), [(PULSE, 2e-4), (sf.RectangularPulse(1e-3), -7.3e-4)])
@pytest.mark.usefixtures("optimised")
def test_a_free_delay_at_the_front_face_keeps_the_quick_path(pulse, shift):
    front = sf.Slab(2e-3, face="front")
    factors = np.geomspace(0.7, 1.4, 128)
    clean = [shot(front, pulse, ALPHA * factor, biot=0.1, shift=shift).signal for factor in factors]
    curves = noisy(np.array(clean), 0.01, 128)
    options = {"free": (*FOUR, "shift")}
    batch = sf.fit_batch(curves, front, pulse, **options)
    assert batch.fallbacks == {}
    for row in range(0, 128, 25):
        one = sf.fit(sf.Thermogram(TIMES, curves.signal[row]), front, pulse, **options)
        assert abs(batch.value[row] - one.value) < 0.1 * one.uncertainty


def values_of(signals):
    return sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE, free=TWO).value


@pytest.mark.slow
def test_under_jit_the_memory_is_that_of_a_few_curves():
    curves = 4000
    shape = jax.ShapeDtypeStruct((curves, len(TIMES)), float)
    memory = jax.jit(values_of).lower(shape).compile().memory_analysis()
    assert memory.temp_size_in_bytes / curves < 30_000


@pytest.mark.slow
def test_under_jit_and_grad_each_curve_keeps_its_place(monkeypatch):
    monkeypatch.setattr(full_fit, "_SAMPLES_AT_ONCE", 2 * len(TIMES))
    signals = np.array([shot(diffusivity=ALPHA * factor, noise=0.01).signal for factor in (0.8, 1.0, 1.2)])
    last, slopes = jax.jit(jax.value_and_grad(lambda signals: values_of(signals)[2]))(signals)
    curve = sf.Thermogram(TIMES, signals[2])
    np.testing.assert_allclose(last, sf.fit(curve, SLAB, PULSE, free=TWO).value, rtol=1e-6)
    assert not np.any(slopes[:2])
    expected = sf.sensitivity(sf.fit, curve, SLAB, PULSE, free=TWO)
    np.testing.assert_allclose(slopes[2], expected, atol=1e-4 * abs(expected).max())


def test_a_few_curves_with_two_optima_build_no_table(solves):
    curves = noisy(shot(biot=0.1, response_time=2e-3).signal, 0.02, 20)
    batch = sf.fit_batch(curves, SLAB, PULSE, free=(*FOUR, "response_time"))
    assert (batch.fallbacks, solves) == ({"so small a batch": 20}, [])
