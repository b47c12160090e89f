import csv

import numpy as np
import pytest
from cases import DATA, MEASURED, close, codes, needs_measured

import shellflash_jax as sf


def test_eight_ways_of_saving_give_one_result():
    results = sf.analyze(DATA / "inputs", thickness=2e-3, pulse=sf.RectangularPulse(6e-4)).shots
    values = [result.diffusivity for result in results]
    assert len(values) == 8
    assert np.ptp(values) < 1e-4 * values[0]
    assert abs(values[0] - 50e-6) < 3 * results[0].uncertainty


@needs_measured
@pytest.mark.slow
def test_measured_tungsten():
    results = {int(result.name[4:7]): result for result in sf.analyze(MEASURED / "tungsten").shots}
    with (MEASURED / "expected.csv").open() as file:
        expected = {row["file"].partition("/")[2]: row["exact_fit"] for row in csv.DictReader(file)}
    assert all(results[number].status != "ok" for number in (202, 208, 210, 212))
    assert results[228].fit.diffusivity == close(38.5e-6, rel=0.02)
    clean = [results[number] for number in range(218, 257, 2)]
    apart = [abs(1e6 * result.fit.diffusivity / float(expected[result.name]) - 1) for result in clean]
    assert all(result.status == "ok" for result in clean if result.temperature < 1700)
    hot = [result for result in clean if result.temperature > 1700]
    assert all("doubtful_correction" in codes(result) for result in hot)
    assert all(
        result.uncertainty > 0.05 * result.diffusivity
        for result in results.values()
        if result.temperature > 2000
    )
    assert np.median(apart) < 0.003 and max(apart) < 0.012
    assert np.median([abs(one.estimates["transform"].value / one.fit.value - 1) for one in clean]) < 0.05


@needs_measured
@pytest.mark.slow
def test_measured_pyroceram():
    analysis = sf.analyze(MEASURED / "pyroceram", thickness=2.492e-3, pulse=sf.RectangularPulse(1.5e-3))
    results = {result.name[:4]: result for result in analysis.shots}
    for result in results.values():
        assert result.status == "ok" or "doubtful_correction" in codes(result)
        assert result.status != "ok" or result.diffusivity == close(result.fit.diffusivity, rel=0.05)
    assert results["6291"].fit.diffusivity == close(1.027e-6, rel=0.02)
    three = [results[name] for name in ("7801", "7802", "7803")]
    assert np.std([one.diffusivity for one in three], ddof=1) < 3 * min(one.uncertainty for one in three)


@needs_measured
@pytest.mark.slow
def test_true_facts_narrow_the_measured_pyroceram():
    """These quiet curves all have a faint shape, and one of them resembles grains."""
    sample = {"thickness": 2.492e-3, "pulse": sf.RectangularPulse(1.5e-3)}
    means = sf.analyze(MEASURED / "pyroceram", detector="infrared", uniform=True, **sample).series
    plain = sf.analyze(MEASURED / "pyroceram", effects="none", skip=("misfit",), **sample).series
    assert sum(mean.status == "ok" for mean in means) >= 3
    assert np.median([mean.budget.uncertainty / mean.budget.value for mean in means]) < 0.025
    assert [mean.budget.value for mean in means] == close([mean.budget.value for mean in plain], rel=0.05)
