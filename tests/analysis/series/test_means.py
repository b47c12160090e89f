import numpy as np
from cases import ALPHA, close, codes, shot
from scipy import stats

import shellflash_jax as sf

PULSE = sf.RectangularPulse(1e-3)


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
