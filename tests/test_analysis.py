"""Screening and series."""

import csv
import dataclasses

import numpy as np
import pytest
from cases import ALPHA, DATA, FOUR, MEASURED, close, needs_measured, shot
from faulty_shots import FAULTS, faulty_shot, screened
from scipy import stats

import shellflash_jax as sf

PULSE = sf.RectangularPulse(1e-3)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_caught_or_corrected(fault):
    for result, truth in screened(fault, range(5)):
        assert fault in codes(result)
        if fault in ("clipping", "saturation", "short_record", "long_pulse", "misfit"):
            assert result.status == "suspect"
        else:
            assert result.status == "ok"
            assert abs(result.diffusivity - truth) < min(4 * result.uncertainty, 0.08 * truth)


def test_clean_shots_are_left_alone():
    results = [result for result, _ in screened(None, range(60))]
    assert all(result.status == "ok" for result in results)
    assert sum(any(not code.startswith("integral_") for code in codes(result)) for result in results) < 2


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


def test_eight_ways_of_saving_give_one_result():
    results = sf.analyze(DATA / "inputs", thickness=2e-3, pulse=sf.RectangularPulse(6e-4)).shots
    values = [result.diffusivity for result in results]
    assert len(values) == 8
    assert np.ptp(values) < 1e-4 * values[0]
    assert abs(values[0] - 50e-6) < 3 * results[0].uncertainty


def repeats(factors, temperatures):
    return [
        sf.Shot(
            curve=shot(pulse=PULSE, diffusivity=ALPHA * factor, noise=0.003, seed=seed),
            file=str(seed),
            temperature=kelvin,
        )
        for seed, (factor, kelvin) in enumerate(zip(factors, temperatures, strict=True))
    ]


def test_series_has_students_interval_without_suspect_shots():
    shots = repeats([0.98, 1.0, 1.03, 2.0, 0.7], [300, 301, 299, 300, 500])
    analysis = sf.analyze(shots, thickness=2e-3, pulse=PULSE, reject=["3"], effects="none")
    cold, hot = analysis.series
    values = [result.diffusivity for result in analysis.shots[:3]]
    assert (sorted(cold.shots), cold.left_out, hot.shots, cold.temperature) == (
        ["0", "1", "2"],
        ("3",),
        ("4",),
        300,
    )
    assert cold.budget.interval == close(stats.t.interval(0.95, 2, np.mean(values), stats.sem(values)))


def test_shared_inputs_do_not_average_down_and_tables_give_conductivity(tmp_path):
    (tmp_path / "heat.tbl").write_text("200\t800\n400\t1000\n")
    material = {"density": (2700, 27), "specific_heat": tmp_path / "heat.tbl"}
    analysis = sf.analyze(
        repeats([1] * 5, [300] * 4 + [500]),
        thickness=2e-3,
        pulse=PULSE,
        inputs={"thickness": 2e-5},
        **material,
    )
    mean = analysis.series[0]
    assert mean.budget.terms[0].contribution == close(0.02 * mean.diffusivity, rel=1e-5)
    assert mean.conductivity.value == close(mean.diffusivity * 2700 * 900)
    assert mean.conductivity.uncertainty == close(np.hypot(0.02, 0.01) * mean.conductivity.value, rel=0.01)
    assert "no_conductivity" in codes(analysis.shots[-1])


@needs_measured
def test_measured_tungsten():
    results = {int(result.name[4:7]): result for result in sf.analyze(MEASURED / "tungsten").shots}
    with (MEASURED / "expected.csv").open() as file:
        expected = {row["file"].partition("/")[2]: row["exact_fit"] for row in csv.DictReader(file)}
    assert all(results[number].status != "ok" for number in (202, 208, 210, 212))
    assert results[228].fit.diffusivity == close(38.5e-6, rel=0.02)
    clean = [results[number] for number in range(218, 257, 2)]
    apart = [abs(1e6 * result.fit.diffusivity / float(expected[result.name]) - 1) for result in clean]
    assert all(result.status == "ok" for result in clean)
    assert all(
        result.uncertainty > 0.05 * result.diffusivity
        for result in results.values()
        if result.temperature > 2000
    )
    assert np.median(apart) < 0.003 and max(apart) < 0.012
    assert np.median([abs(one.estimates["transform"].value / one.fit.value - 1) for one in clean]) < 0.05


@needs_measured
def test_measured_pyroceram():
    analysis = sf.analyze(MEASURED / "pyroceram", thickness=2.492e-3, pulse=sf.RectangularPulse(1.5e-3))
    results = {result.name[:4]: result for result in analysis.shots}
    assert all(result.status == "ok" for result in results.values())
    assert results["6291"].diffusivity == close(1.027e-6, rel=0.02)
    three = [results[name] for name in ("7801", "7802", "7803")]
    assert np.std([one.diffusivity for one in three], ddof=1) < 3 * min(one.uncertainty for one in three)
