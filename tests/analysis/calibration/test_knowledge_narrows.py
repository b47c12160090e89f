"""A true calibration never widens a result, whatever the speeds of the reference and the sample."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from calibrated_labs import calibrated, half_rise, is_covered, measured, rig_for
from cases import DATA, close
from instrument_shots import as_shot, exact

import shellflash_jax as sf

FAST, SLOW = 9e-5, 9e-8
SAMPLES = np.geomspace(FAST, SLOW, 5)


def analysed(shot, **settings):
    return sf.analyze(shot, **settings).shots[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "reference"),
    [
        ("none", FAST),
        ("none", SLOW),
        ("lag", SLOW),
        ("slow path", FAST),
        ("curvature", SLOW),
        ("high pass", FAST),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_a_calibration_narrows_and_covers(fault, reference):
    """`experiments/calibration.py` tries each fault with each reference."""
    rng = np.random.default_rng(0)
    rig = rig_for(fault, reference)
    instrument = calibrated(reference, rig, rng)
    assert rig.keys() <= instrument.values.keys()
    misses = 0
    for truth in SAMPLES:
        shot = measured(truth, rig, 0.01, rng)
        narrowed = analysed(shot, instrument=instrument)
        unhinted = analysed(shot)
        if unhinted.status == "ok":
            assert narrowed.status == "ok"
            assert narrowed.uncertainty < 1.15 * unhinted.uncertainty
        if truth == reference:
            assert narrowed.uncertainty < 0.7 * unhinted.uncertainty
        misses += narrowed.status == "ok" and not is_covered(narrowed, truth)
    assert misses <= 1


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_fast_reference_leaves_a_slow_samples_specific_heat_as_narrow():
    rig = rig_for("lag", FAST)
    rng = np.random.default_rng(0)
    instrument = calibrated(FAST, rig, rng)
    steel = measured(1e-7, rig, 0.003, rng)
    reference = measured(1.5e-7, rig, 0.003, rng, amplitude=8000 * 480 / (1800 * 710))
    known = {"density": 8000.0, "reference_density": 1800.0, "reference_specific_heat": 710.0}
    known["energy_ratio"] = 1.0
    narrowed = analysed(steel, reference=[reference], instrument=instrument, **known)
    unhinted = analysed(steel, reference=[reference], **known)
    assert narrowed.uncertainty < 1.15 * unhinted.uncertainty
    assert narrowed.specific_heat.uncertainty < 1.15 * unhinted.specific_heat.uncertainty
    assert abs(narrowed.specific_heat.value - 480) < 2 * narrowed.specific_heat.uncertainty


@pytest.mark.slow
def test_a_loose_limit_leaves_the_prior_and_a_tight_one_narrows():
    shot = measured(4e-7, {}, 0.01, np.random.default_rng(0))
    widths = []
    for limit in (100, 1e-6):
        limits = f'shift = "{limit} s"\nresponse_time = "{limit} s"\ncurvature = {limit}'
        Path("rig.toml").write_text(f"[values]\ncurvature_amplitude = 1.0\n[limits]\n{limits}")
        widths.append(analysed(shot, instrument="rig.toml").uncertainty / analysed(shot).uncertainty)
    assert widths[0] == close(1, rel=0.01)
    assert widths[1] < 0.8


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_path_that_came_after_the_calibration_is_not_taken_for_grains(seed):
    Path("rig.toml").write_text('[values]\nslow_time = "36 ms"\n[limits]\nslow_share = 0.002')
    shot = measured(2e-5, rig_for("slow path", 2e-5), 0.01, np.random.default_rng(seed))
    found = analysed(shot, instrument="rig.toml")
    assert "instrument_mismatch" in dict(found.warnings)
    assert is_covered(found, 2e-5)


def test_a_released_instrument_file_narrows_a_slow_sample():
    rig = {"response_time": 5e-3, "shift": 1e-3}
    shot = measured(4e-7, rig, 0.01, np.random.default_rng(0))
    narrowed = analysed(shot, instrument=DATA / "stored" / "instrument_v1.toml")
    assert narrowed.status == "ok" and is_covered(narrowed, 4e-7)
    assert narrowed.uncertainty < analysed(shot).uncertainty


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_coarse_trigger_is_no_fault_of_the_instrument():
    """Each plate's flash lies somewhere in the millisecond before the sample that shows its trigger."""
    shots = []
    for seed, (thickness, early) in enumerate([(1e-3, 9e-4), (2e-3, 1e-4), (4e-3, 6e-4)]):
        times = np.arange(-0.05, 12 * half_rise(1e-5) * (thickness / 2e-3) ** 2, 1e-3)
        rise = exact(times + early, 1e-5, 0.05, thickness=thickness)
        noise = np.random.default_rng(seed).normal(0, 0.002, len(times))
        shot = as_shot(times, rise + noise, thickness=thickness)
        shots.append(dataclasses.replace(shot, flash_time=0.0, flash_time_uncertainty=1e-3 / 3**0.5))
    instrument = sf.calibrate(shots)
    assert set(instrument.limits) >= {"slow_share", "response_time", "highpass_rate", "curvature"}
    assert instrument.warnings == ()
