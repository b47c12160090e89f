import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from cases import close, command
from instrument_shots import as_shot, exact, scores
from rig_shots import PULSE, RIG, SETUP, measured, three

import shellflash_jax as sf
from shellflash_jax.physics.effects import EFFECTS


def save(name, curve):
    np.savetxt(name, np.c_[curve.times, curve.signal], delimiter=",", header="time_s,signal", comments="")


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_from_reference_shots_to_covered_results():
    for seed in range(3):
        save(f"{seed}.csv", measured(diffusivity=25e-6, noise=0.002, seed=seed))
    assert (
        command(
            f"calibrate 0.csv 1.csv 2.csv {SETUP} --diffusivity 25mm2/s+-0.3% --output rig.toml"
        ).exit_code
        == 0
    )
    written, rig = tomllib.loads(Path("rig.toml").read_text()), sf.read_instrument("rig.toml")
    assert (written["format_version"], list(written["checksums"])) == (1, ["0.csv", "1.csv", "2.csv"])
    assert set(written["limits"]) == {"curvature", "highpass_rate", "slow_share"}
    assert {name: rig.values[name] for name in RIG} == close(RIG, abs=2e-4)

    truths = np.geomspace(10e-6, 50e-6, 12)
    curves = [measured(diffusivity=truth, noise=0.015, seed=10 + seed) for seed, truth in enumerate(truths)]
    results = sf.analyze([as_shot(one.times, one.signal) for one in curves], instrument="rig.toml").shots
    ok, covered, error, width = scores(results, truths)
    assert ok == 1 and covered > 0.9 and error < 0.01 and width < 0.015
    not_found = {"curvature", "highpass_time", "slow_share"}
    assert set(results[0].effects) == not_found | {
        one.name for one in EFFECTS if one.belongs_to == "sample"
    } - {
        "rear_biot",
        "anisotropy",
        "spot_error",
        "view_error",
    }
    assert abs(results[0].effects["curvature"].size) < rig.limits["curvature"]

    again = json.loads(
        command(f"analyze 0.csv 1.csv 2.csv {SETUP} --instrument rig.toml --temperature 25C --json").stdout
    )
    for item in (again["shots"][0], again["series"][0]):
        terms = {term["name"]: term["contribution"] for term in item["budget"]}
        assert 0.003 < terms["instrument"] / 25e-6 < 0.006

    other = measured(noise=0.003, rig={"response_time": 8e-3})
    (result,) = sf.analyze(as_shot(other.times, other.signal), instrument=rig).shots
    assert "instrument_mismatch" in dict(result.warnings)
    assert abs(result.diffusivity - 4e-5) < 3 * result.uncertainty


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_curvature_carries_over_to_another_amplitude():
    def bent(amplitude, seed):
        curve = measured(
            diffusivity=25e-6,
            noise=0.001,
            seed=seed,
            amplitude=amplitude,
            rig={"curvature": -0.03 * amplitude},
        )
        return as_shot(curve.times, curve.signal, diameter=None, temperature=300.0 + 100 * seed)

    Path("reference.tbl").write_text("200 25e-6\n900 25e-6\n")
    rig = sf.calibrate([bent(1.0, 0), bent(2.0, 1)], diffusivity=("reference.tbl", 0.001))
    assert rig.values["curvature"] / rig.values["curvature_amplitude"] == close(-0.03, rel=0.1)
    (result,) = sf.analyze(bent(4.0, 2), instrument=rig).shots
    assert result.fit.diffusivity == close(25e-6, rel=0.005)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_several_thicknesses_need_no_reference_and_one_determines_nothing():
    for name, (curve, _, _) in zip("abc", three((0.003,) * 3), strict=True):
        save(f"{name}.csv", curve)
    assert (
        command("calibrate a.csv b.csv c.csv --thickness 1mm,2mm,4mm --pulse exponential:0.2ms").exit_code
        == 0
    )
    assert sf.read_instrument("instrument.toml").values["response_time"] == close(5e-3, rel=0.03)
    refused = command(f"calibrate b.csv {SETUP}")
    assert refused.exit_code == 2 and "half or twice the thickness" in refused.stderr
    assert (
        "determine nothing"
        in command(f"calibrate b.csv {SETUP} --diffusivity 40mm2/s+-30% --window -1s,30ms --skip all").stderr
    )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_sample_that_loses_no_heat_can_be_calibrated_on():
    """Its Biot number is at its bound, and must still take up what a high pass might have done."""
    times = np.linspace(0, 0.4, 1001)
    rise = exact(times, 25e-6, 0.0, response_time=5e-3) + np.random.default_rng(0).normal(0, 0.002, 1001)
    shot = sf.Shot(curve=sf.Thermogram(times, rise), thickness=2e-3, pulse=PULSE)
    rig = sf.calibrate(shot, diffusivity=(25e-6, 7.5e-8))
    assert sf.analyze(shot, instrument=rig).shots[0].uncertainty / 25e-6 < 0.02


def reference_of_4(**rig):
    times = np.linspace(0, 2, 1001)
    rise = exact(times, 4e-6, 0.1, **rig) + np.random.default_rng(0).normal(0, 0.003, 1001)
    return sf.Shot(curve=sf.Thermogram(times, rise), thickness=2e-3, pulse=PULSE)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_wrong_reference_is_not_explained_by_three_effects_of_usual_sizes():
    with pytest.raises(sf.FlashError, match=r"prefer another value for the reference: (3\.99|4\.00)"):
        sf.calibrate(reference_of_4(), diffusivity=(5e-6, 1.5e-8))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_right_reference_is_accepted_through_two_effects():
    rig = sf.calibrate(reference_of_4(response_time=5e-3, curvature=-0.05), diffusivity=(4e-6, 1.2e-8))
    assert rig.values["curvature"] == close(-0.05, abs=2 * rig.deviation("curvature"))
