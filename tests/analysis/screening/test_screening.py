import dataclasses

import numpy as np
import pytest
from cases import ALPHA, FOUR, close, codes, shot, slow
from faulty_shots import FAULTS, faulty_shot, periodically_heated, screened

import shellflash_jax as sf

PULSE = sf.RectangularPulse(1e-3)


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_caught_or_corrected(fault):
    for result, truth in screened(fault, range(5)):
        # A misfit that some effect happens to explain is caught as a correction that cannot be trusted.
        assert fault in codes(result) or (fault == "misfit" and "doubtful_correction" in codes(result))
        if fault in ("clipping", "saturation", "short_record", "long_pulse", "misfit"):
            assert result.status == "suspect"
        else:
            assert result.status == "ok"
            assert abs(result.diffusivity - truth) < min(4 * result.uncertainty, 0.08 * truth)


@pytest.mark.slow
def test_clean_shots_are_left_alone():
    results = [result for result, _ in screened(None, range(60))]
    assert all(result.status == "ok" for result in results)
    no_faults = ("integral_", "advice")
    assert sum(any(not code.startswith(no_faults) for code in codes(result)) for result in results) < 2


def test_a_noise_free_curve_is_not_a_saturated_one():
    exact = [dataclasses.replace(faulty_shot(None, seed, 0.0)[0], file=str(seed)) for seed in range(5)]
    level = shot(pulse=PULSE, times=np.linspace(0, 0.3, 1001))
    for digits in (2, 3, 6, 17):
        curve = sf.Thermogram(level.times, np.round(level.signal, digits))
        exact.append(sf.Shot(curve=curve, file=f"{digits} digits", thickness=2e-3, pulse=PULSE))
    for result in sf.analyze(exact).shots:
        assert result.status == "ok"
        assert result.used.all()


def test_a_translucent_samples_jump_is_no_fault():
    curve = shot(pulse=PULSE, times=np.linspace(2e-3, 0.06, 1001), biot=0.1, coupling=0.6, noise=0.003)
    translucent = sf.Shot(curve=curve, thickness=2e-3, pulse=PULSE)
    (result,) = sf.analyze(translucent, free=(*FOUR, "coupling")).shots
    assert result.status == "ok"
    assert abs(result.diffusivity - ALPHA) < 3 * result.uncertainty


def test_a_window_that_opens_during_the_rise_is_a_late_start():
    whole = sf.Shot(curve=shot(pulse=PULSE, noise=0.003), thickness=2e-3, pulse=PULSE)
    (result,) = sf.analyze(whole, window=(0.007, 0.1)).shots
    assert result.status == "suspect" and "late_start" in codes(result)


def test_automatic_choices_can_be_overridden():
    ((result, _),) = screened("spikes", [0], skip=["spikes", "flash_artefact"])
    assert result.used.all()
    ((result, _),) = screened("saturation", [0], accept=["saturation 0"])
    assert result.status == "ok" and {"saturation", "accepted"} <= set(codes(result))
    ((result, _),) = screened(None, [0], reject=["None 0"], hum=[50.0])
    assert result.status == "suspect" and "hum" in codes(result)


@pytest.mark.parametrize("seed", [1, 2, 3, *slow(4, 8, 18, 21, 27, 32)])
def test_periodic_heating_is_named(seed):
    """These are records in which the swing can be seen: in steady state, warming up, and with few cycles."""
    (result,) = sf.analyze(periodically_heated(seed)).shots
    assert result.status != "ok"
    assert "periodic heating" in result.warnings[0].message


@pytest.mark.parametrize(
    ("frequency", "size", "start", "settings", "is_named"),
    [
        (2.5, 0.05, 0, {}, True),
        (2.5, 0.05, 0, {"hum": [2.5]}, False),
        (2.5, 0.05, -1, {}, False),
        (24, 0.05, 0, {}, False),
        (24, 0.3, 0, {}, True),
        (50, 0.3, 0, {}, False),
    ],
)
def test_hum_is_told_from_heating(frequency, size, start, settings, is_named):
    curve = shot(pulse=PULSE, diffusivity=1e-6, times=np.linspace(start, 6, 2000), biot=0.1, noise=0.005)
    humming = curve.replace(signal=curve.signal + size * np.sin(2 * np.pi * frequency * curve.times))
    (result,) = sf.analyze(sf.Shot(curve=humming, thickness=2e-3, pulse=PULSE), **settings).shots
    assert result.faults == (("periodic_heating",) if is_named else ())


@pytest.mark.parametrize("beyond", ["rail", *slow("second flash", "steps", "gap")])
@pytest.mark.parametrize("fault", ["spikes", "quantisation", "clipping", "misfit", "short_record"])
def test_checks_judge_only_the_window(fault, beyond):
    inside, _ = faulty_shot(fault, 0)
    times, signal = inside.curve.times, inside.curve.signal
    later = times[-1] + times[1:] - times[0]
    rise = signal[1:] - signal[0]
    added = {
        "second flash": signal[-1] + rise,
        "rail": 0 * rise + signal.max() + np.ptp(signal),
        "steps": np.round(rise / np.ptp(rise) * 5) * np.ptp(rise),
        "gap": np.nan * rise,
    }
    whole = sf.Thermogram(np.append(times, later), np.append(signal, added[beyond]))
    (windowed,) = sf.analyze(dataclasses.replace(inside, curve=whole), window=(times[0], times[-1])).shots
    (cut,) = sf.analyze(inside).shots
    assert (windowed.status, windowed.faults) == (cut.status, cut.faults)
    assert set(codes(windowed)) - {"advice"} == set(codes(cut)) - {"advice"}
    assert windowed.diffusivity == close(cut.diffusivity, rel=1e-3)
