"""Joint fits and calibrations, on simulated shots from an independent oracle."""

import json
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import DATA, SLAB, close, command
from instrument_shots import as_shot, exact, scores
from scipy.optimize import least_squares

import shellflash_jax as sf

PULSE, RIG = sf.ExponentialPulse(2e-4), {"response_time": 5e-3, "shift": 1e-3}
SHARED, SETUP = ("diffusivity", *RIG), "--thickness 2mm --pulse exponential:0.2ms"


def measured(thickness=2e-3, diffusivity=4e-5, noise=0.01, seed=0, samples=800, amplitude=1.0, rig=RIG):
    times = np.linspace(-1, 12, samples) * (0.139 * thickness**2 / diffusivity + 5e-3)
    rise = exact(times, diffusivity, 0.05, thickness=thickness, **rig)
    return sf.Thermogram(
        times, amplitude * (rise + noise * np.random.default_rng(seed).standard_normal(samples))
    )


def three(noises=(0.01, 0.01, 0.01), **options):
    sizes = enumerate(zip((1e-3, 2e-3, 4e-3), noises, strict=True))
    return [
        (measured(size, noise=noise, seed=at, samples=700 + 50 * at, **options), sf.Slab(size), PULSE)
        for at, (size, noise) in sizes
    ]


def test_optimum_and_full_covariance_are_scipys():
    noises, units = [0.01, 0.003, 0.02], np.array([1e-6, 1e-3, 1e-3, *[1] * 9])
    shots = three(noises)

    def residuals(point):
        (alpha, lag, shift), own = (point * units)[:3], point[3:].reshape(3, 3)
        return np.concatenate(
            [
                (
                    amplitude
                    * exact(
                        curve.times,
                        alpha,
                        biot,
                        thickness=float(slab.thickness),
                        response_time=lag,
                        shift=shift,
                    )
                    + offset
                    - curve.signal
                )
                / noise
                for (curve, slab, _), (amplitude, biot, offset), noise in zip(shots, own, noises, strict=True)
            ]
        )

    expected = least_squares(residuals, [40, 5, 1, *[1, 0.05, 0] * 3], jac="3-point", diff_step=None)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * np.outer(units, units)
    found, deviations = sf.fit_joint(shots, shared=SHARED, noise=noises), np.sqrt(covariance.diagonal())
    assert found.ok and found.names[3:5] == ("amplitude[0]", "biot[0]")
    np.testing.assert_allclose((found.values - expected.x * units) / deviations, 0, atol=0.02)
    np.testing.assert_allclose(
        (found.covariance - covariance) / np.outer(deviations, deviations), 0, atol=0.01
    )
    assert found.uncertainties["biot"] == close(deviations[4::3], rel=0.01)
    assert [len(part) for part in found.residuals] == [700, 750, 800]
    estimated = sf.fit_joint(shots, shared=SHARED)
    assert estimated.uncertainty == close(found.uncertainty, rel=0.15) and "agreement" in str(estimated)


def test_the_shot_that_disagrees_is_named():
    shots = [
        (measured(seed=seed, diffusivity=4e-5 * (1 + 0.03 * (seed == 2))), SLAB, PULSE) for seed in range(5)
    ]
    found = sf.fit_joint(shots, **RIG)
    assert (found.status, found.outlier) == (sf.Status.SHOTS_DISAGREE, 2) and "shot 2" in found.reason
    assert sf.fit_joint(shots[:2] + shots[3:], **RIG).outlier is None


def test_a_shared_prior_counts_once_and_derivatives_match_refitting():
    shots = three()
    held = sf.fit_joint(shots, shared=SHARED, priors={"diffusivity": (4e-5, 1e-9)})
    assert held.uncertainty == close(1e-9, rel=0.01)

    def value(factor):
        (curve, slab, pulse), *others = shots
        return sf.fit_joint(
            [(curve, sf.Slab(slab.thickness * factor), pulse), *others], shared=SHARED, noise=0.01
        ).diffusivity

    assert jax.grad(value)(1.0) == close((value(1.002) - value(0.998)) / 0.004, rel=5e-3)


def test_it_runs_under_jit_and_shares_a_layers_unknown():
    def wall(size):
        return sf.LayeredWall(
            [
                sf.Layer(size, volumetric_heat_capacity=2e6, diffusivity=4e-5),
                sf.Layer(1e-3, volumetric_heat_capacity=2e6),
            ]
        )

    curves = [measured(size + 1e-3, noise=0.003, rig={}) for size in (1e-3, 2e-3)]

    def value(sizes):
        return sf.fit_joint(
            [(curve, wall(size), PULSE) for curve, size in zip(curves, sizes, strict=True)]
        ).diffusivity

    assert (
        jax.jit(value)(np.array([1e-3, 2e-3]))
        == close(value([1e-3, 2e-3]), rel=1e-6)
        == close(4e-5, rel=0.01)
    )


def test_a_bad_shot_is_named():
    flat = sf.Thermogram(np.arange(50.0), np.ones(50))
    with pytest.raises(sf.FlashError, match="Shot 1: The signal is flat"):
        sf.fit_joint([three()[0], (flat, SLAB, PULSE)])


def save(name, curve):
    np.savetxt(name, np.c_[curve.times, curve.signal], delimiter=",", header="time_s,signal", comments="")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
    assert set(results[0].effects) == {"coupling", "rim", "drift"}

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


BY_HAND = 'format_version = 1\n[values]\nresponse_time = "5 ms +- 0.1 ms"\nshift = "1 ms"\n'


def test_a_file_written_by_hand_serves_every_command():
    Path("rig.toml").write_text(BY_HAND)
    flags = f"{SETUP} --instrument rig.toml"
    assert (
        command(f"simulate {flags} --diffusivity 40mm2/s --biot 0.05 --noise 0.002 --output a.csv").exit_code
        == 0
    )
    (curve,) = (shot.curve for shot in sf.read("a.csv"))
    assert np.std(curve.signal - exact(curve.times, 4e-5, 0.05, **RIG)) < 0.0022
    (shot,) = json.loads(command(f"analyze a.csv {flags} --json").stdout)["shots"]
    assert shot["diffusivity"] == close(4e-5, rel=0.005)
    assert "curvature" in shot["effects"] and "shift" not in shot["effects"]
    assert command(f"batch a.csv {flags}").exit_code == 0
    assert np.genfromtxt("a-results.csv", delimiter=",", names=True)["diffusivity"] == close(4e-5, rel=0.005)


def test_an_instrument_file_of_version_1():
    rig = sf.read_instrument(DATA / "stored" / "instrument_v1.toml")
    assert {name: rig.values[name] for name in RIG} == close(RIG, abs=2e-4)
    assert set(rig.limits) == {"curvature", "highpass_rate", "slow_share"} and len(rig.checksums) == 3
    sf.write_instrument(rig, "again.toml")
    again = sf.read_instrument("again.toml")
    assert again.values == rig.values and np.array_equal(again.covariance, rig.covariance)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("version = 1", "version = 2"), "upgrade"),
        (lambda text: text[: text.index("[limits]")], "cut short"),
        (lambda text: text.replace("matrix = [", "matrix = [[1],"), "covariance] is damaged"),
        (lambda _: BY_HAND.replace("response", "respones"), "use response_time"),
        (lambda _: BY_HAND.replace("5 ms", "-5 ms"), "not negative"),
        (lambda _: BY_HAND + "curvature = 0.1", "curvature_amplitude"),
        (lambda _: "", "says nothing"),
    ],
)
def test_a_damaged_or_later_file_is_refused(change, cause):
    Path("rig.toml").write_text(change((DATA / "stored" / "instrument_v1.toml").read_text("utf-8")), "utf-8")
    with pytest.raises(sf.FlashError, match=cause):
        sf.read_instrument("rig.toml")
