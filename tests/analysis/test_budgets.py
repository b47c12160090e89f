"""Every term of `analyze`'s budgets against refitting, on shots from an independent oracle."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from cases import FOUR, SLAB, close, command
from instrument_shots import PEAK_TIME, as_shot, exact
from scipy import stats

import shellflash_jax as sf

PULSE, TIMES = sf.ExponentialPulse(PEAK_TIME), np.linspace(-0.08, 0.65, 1000)
MATERIAL = {"density": 8000.0, "specific_heat": 480.0}


def shot(
    seed=0,
    diffusivity=1e-5,
    *,
    noise=0.003,
    amplitude=1.0,
    thickness=2e-3,
    temperature=None,
    times=TIMES,
    **effects,
):
    rise = exact(times, diffusivity, 0.1, thickness=thickness, **effects) + np.random.default_rng(
        seed
    ).normal(0, noise, len(times))
    return as_shot(
        times,
        amplitude * rise,
        file=f"{seed}.csv",
        thickness=thickness,
        diameter=None,
        temperature=temperature,
    )


def signed(budget):
    return {term.name: term.uncertainty * term.sensitivity for term in budget.terms}


def only(source, **settings):
    (result,) = sf.analyze(source, **{"effects": "none"} | settings).shots
    return result


@pytest.mark.slow
def test_a_prior_and_an_uncertain_pulse_give_what_budget_gives():
    one, inputs = shot(), {"pulse.peak_time": 5e-5, "thickness": 1e-6, "flash_time": 3e-5}
    free = (*FOUR, "shift")
    found = only(one, free=free, values={"shift": 0.0}, inputs=inputs | {"shift": 2e-5})
    expected = sf.budget(
        sf.fit, one.curve, SLAB, PULSE, free=free, priors={"shift": (0.0, 2e-5)}, inputs=inputs
    )
    assert signed(found.budget) == close(signed(expected), rel=0.01)


def test_a_prior_that_repeats_share_does_not_average_down():
    settings = {"free": (*FOUR, "shift"), "values": {"shift": 0.0}, "inputs": {"shift": 1e-4}}
    shots = [shot(seed, temperature=300.0) for seed in range(8)]
    analysis = sf.analyze(shots, effects="none", **settings)
    of_shots = [signed(one.budget)["shift"] for one in analysis.shots]
    assert signed(analysis.series[0].budget)["shift"] == close(np.mean(of_shots))
    moved = only(shots[0], **settings | {"values": {"shift": 1e-4}})
    assert of_shots[0] == close(moved.diffusivity - analysis.shots[0].diffusivity, rel=0.02)


@pytest.mark.parametrize("kelvin", [150.0, 1293.15])
@pytest.mark.parametrize("dimension", [1, 3])
def test_an_uncertain_expansion_moves_diffusivity_and_conductivity_as_refitting_does(dimension, kelvin):
    one = shot(temperature=kelvin, dimension=dimension)
    sizes = {"shape": "sphere", "inner_radius": 1e-3, "outer_radius": 3e-3} if dimension == 3 else {}
    cold, low, high = (only(one, expansion=size, **sizes, **MATERIAL) for size in (None, 1.4e-5, 1.6e-5))
    found = only(one, expansion=(1.5e-5, 1e-6), **sizes, **MATERIAL)
    assert found.diffusivity == close(cold.diffusivity * (1 + 1.5e-5 * (kelvin - 293.15)) ** 2, rel=1e-5)
    for name in ("budget", "conductivity"):
        change = (getattr(high, name).value - getattr(low, name).value) / 2
        assert signed(getattr(found, name))["expansion"] == close(change, rel=0.01)


def test_a_fully_lit_disc_may_shrink():
    disc = {"shape": "disc", "diameter": 0.01, "spot": 0.01, "view": 0.01}
    found = only(shot(temperature=200.0, rim=True), expansion=(2e-5, 1e-6), **disc)
    assert found.status == "ok" and found.diffusivity == close(1e-5 * (1 - 2e-5 * 93.15) ** 2, rel=0.003)


@pytest.mark.slow
def test_a_mesh_does_not_choose_the_physics():
    curve = shot(rim=True, coupling=0.05).curve
    first, second = (
        sf.weigh_effects(curve, sf.Disc(2e-3, 1e-2, radial_modes=modes), PULSE, effects=None)
        for modes in (48, 49)
    )
    assert first.diffusivity == close(second.diffusivity, rel=1e-4) == close(1e-5, rel=0.015)


def against_reference(samples, references, **settings):
    known = {
        "density": 8000.0,
        "reference_density": 1800.0,
        "reference_specific_heat": 710.0,
        "energy_ratio": 1.0,
    }
    return sf.analyze(samples, reference=references, **known | settings)


def pair(seed=0, **detector):
    """A sample of c = 480 and a quicker reference, through one detector."""
    reference = shot(
        seed + 50, 6e-5, amplitude=1e4 / (1800 * 710 * 3e-3), thickness=3e-3, times=TIMES / 2, **detector
    )
    return shot(seed, amplitude=1e4 / (8000 * 480 * 2e-3), **detector), reference


@pytest.mark.parametrize(
    "detector",
    [{}, {"slow_share": 0.12, "slow_time": 0.08}, {"response_time": 4e-3}, {"highpass_time": 2.5}],
    ids=str,
)
def test_specific_heat_and_conductivity_allow_for_the_detector(detector):
    sample, reference = pair(**detector)
    (found,) = against_reference(sample, [reference]).shots
    for budget, truth in ((found.specific_heat, 480), (found.conductivity, 1e-5 * 8000 * 480)):
        low, high = budget.interval
        assert low < truth < high and high - low < 0.15 * truth
    assert found.status == "ok" or "slow_share" in detector


def test_every_term_of_a_compared_specific_heat():
    sample, reference = (dataclasses.replace(one, temperature=300.0) for one in pair())
    Path("cp.tbl").write_text("200 710\n400 710\n")
    given = {
        "inputs": {"thickness": 4e-6},
        "reference_thickness": (3e-3, 9e-6),
        "density": (8000.0, 80.0),
        "reference_density": (1800.0, 9.0),
        "reference_specific_heat": ("cp.tbl", 0.02),
        "energy_ratio": (1.0, 0.004),
        "effects": "none",
    }
    (found,) = against_reference(sample, [reference], **given).shots
    own, other = (sf.fit(one.curve, sf.Slab(one.thickness), PULSE) for one in (sample, reference))
    noise, reference_noise = (
        one.uncertainties["amplitude"] / one.parameters["amplitude"] for one in (own, other)
    )
    of_reference = {
        "reference noise": reference_noise,
        "reference_thickness": 0.003,
        "reference_density": 0.005,
    }
    of_reference |= {"reference_specific_heat": 0.02, "energy_ratio": 0.004}
    shares = {name: error / found.specific_heat.value for name, error in signed(found.specific_heat).items()}
    assert shares == close(
        of_reference | {"signal noise": noise, "thickness": -0.002, "density": -0.01}, rel=0.01
    )

    # In k the density cancels, the thickness counts once, and the noises of α and the amplitude are
    # correlated.
    gradient = np.array([1 / own.value, -1 / own.parameters["amplitude"]])
    noise = np.sqrt(gradient @ own.covariance[:2, :2] @ gradient)
    shares = {name: error / found.conductivity.value for name, error in signed(found.conductivity).items()}
    assert shares == close(
        of_reference | {"signal noise": noise, "thickness": 0.002, "density": 0.0}, rel=0.01, abs=1e-7
    )


def test_conductivity_carries_the_degrees_of_freedom_of_the_specific_heat():
    first, reference = pair()
    second = shot(1, amplitude=1.02e4 / (8000 * 480 * 2e-3))
    (mean,) = against_reference([first, second], [reference], effects="none").series
    widths = [np.ptp(one.interval) / 2 / one.value for one in (mean.specific_heat, mean.conductivity)]
    assert mean.temperature is None and widths == close([0.01 * stats.t.ppf(0.975, 1)] * 2, rel=0.2)


def test_shots_that_are_no_repeats_make_a_suspect_mean_and_keep_their_own_values():
    truths = [40e-6, 10e-6, 9.5e-6]
    analysis = sf.analyze([shot(seed, truth, temperature=300.0) for seed, truth in enumerate(truths)])
    assert analysis.series[0].status == "suspect" and "not_repeats" in dict(analysis.series[0].warnings)
    assert [one.diffusivity for one in analysis.shots] == close(truths, rel=0.01)


RIG = """
[values]
curvature_amplitude = 1.0
response_time = "5 ms +- 0.2 ms"
[limits]
curvature = 0.01
highpass_rate = "0.02 1/s"
"""


@pytest.mark.parametrize("deviation", [2e-5, 2e-4, 2e-3])
def test_a_calibrated_value_is_a_prior_as_in_fit(deviation):
    """The widest of these says less than the curve does."""
    Path("rig.toml").write_text(f'[values]\nresponse_time = "5 ms +- {1e3 * deviation} ms"')
    one = shot(response_time=5e-3 + deviation)
    held = sf.fit(one.curve, SLAB, PULSE, response_time=5e-3)
    expected = sf.fit(one.curve, SLAB, PULSE, priors={"response_time": (5e-3, deviation)})
    found = only(one, instrument="rig.toml")
    assert found.status == "ok"
    assert found.diffusivity == close(expected.value, abs=0.25 * float(expected.uncertainty))
    assert found.uncertainty == close(expected.uncertainty, rel=0.08)
    if deviation < 1e-3:
        of_instrument = np.sqrt(expected.uncertainty**2 - held.uncertainty**2)
        assert signed(found.budget)["instrument"] == close(of_instrument, rel=0.08)


@pytest.mark.parametrize(("amplitude", "status"), [(3.0, "ok"), (1000.0, "suspect"), (0.001, "suspect")])
def test_a_shot_in_other_units_than_its_calibration(amplitude, status):
    Path("rig.toml").write_text(RIG)
    found = only(shot(response_time=5e-3, amplitude=amplitude), instrument="rig.toml")
    assert (found.status, "calibration_amplitude" in dict(found.warnings)) == (status, status == "suspect")


def test_the_status_follows_the_whole_budget():
    found = only(shot(), inputs={"thickness": 3e-4})
    assert found.status == "suspect" and "'thickness'" in dict(found.warnings)["uncertain_input"]


def test_tables_with_uncertainties_and_both_csvs():
    Path("steel").mkdir()
    for seed in range(2):
        curve = shot(seed).curve
        np.savetxt(
            f"steel/{seed}.csv",
            np.c_[curve.times, curve.signal],
            delimiter=",",
            header="time_s,V",
            comments="",
        )
    Path("cp.tbl").write_text("200 400\n400 560\n")
    setup = (
        "analyze steel --thickness 2mm --pulse exponential:0.2ms --effects none --density 8g/cm3 "
        "--temperature 300K"
    )
    assert command(setup, "--specific-heat cp.tbl+-2% --csv shots.csv --series-csv means.csv").exit_code == 0
    shots, (mean,) = (
        list(csv.DictReader(Path(name).read_text().splitlines())) for name in ("shots.csv", "means.csv")
    )
    assert {row["sample"] for row in (*shots, mean)} == {"steel"} and mean["shots_used"] == "2"
    assert float(mean["diffusivity"]) == close(np.mean([float(row["diffusivity"]) for row in shots]))
    assert float(mean["conductivity_uncertainty"]) == close(0.02 * 1e-5 * 8000 * 480, rel=0.02)
    assert "relative" in command(setup, "--specific-heat cp.tbl+-9J/kg/K").stderr


def test_a_curves_band_widens_when_the_means_miss_it():
    kelvin = np.linspace(300, 1000, 8)

    def band(wobble):
        shots = [
            shot(seed, 1e-5 * (1 + wobble * (-1) ** seed), temperature=own) for seed, own in enumerate(kelvin)
        ]
        analysis = sf.analyze(shots, curve="polynomial:0", effects="none")
        return analysis.curves[0].at(500.0)[1][0], analysis.shots

    deviation, shots = band(0.0)
    assert deviation == close(shots[0].uncertainty / np.sqrt(8), rel=0.3)
    deviation, shots = band(0.01)
    assert deviation == close(np.std([one.diffusivity for one in shots], ddof=1) / np.sqrt(8), rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_wrong_reference_value_is_named_and_a_tables_values_are_followed():
    times = TIMES / 2
    shots = [shot(seed, 25e-6, noise=0.002, times=times, response_time=2e-3) for seed in range(3)]
    with pytest.raises(sf.FlashError, match=r"prefer another value for the reference: 2[45]\.\d"):
        sf.calibrate(shots, diffusivity=(22.5e-6, 0.07e-6))
    Path("reference.tbl").write_text("300 25e-6\n600 16e-6\n")
    shots = [
        shot(seed, truth, noise=0.001, times=times, temperature=kelvin, response_time=2e-3)
        for seed, (kelvin, truth) in enumerate([(300.0, 25e-6), (600.0, 16e-6)])
    ]
    rig = sf.calibrate(shots, diffusivity=("reference.tbl", 0.002))
    assert rig.values["response_time"] == close(2e-3, rel=0.05) and rig.warnings == ()


@pytest.mark.slow
def test_the_front_faces_closed_form_states_its_scatter():
    front = sf.Slab(2e-3, face="front")
    clean = sf.Thermogram(TIMES, sf.simulate(sf.FlashModel(front, PULSE, 1e-5), TIMES))
    drawn = sf.monte_carlo(sf.integral_estimate, clean, front, PULSE, noise=0.01, draws=600)
    assert np.median(drawn.uncertainties) == close(drawn.scatter, rel=0.1)


def test_a_joint_fit_allows_for_correlated_noise():
    noise = sf.Noise(0.01, 0.9)
    curves = [shot(seed, noise=0.01).curve for seed in range(2)]
    alone = sf.fit(curves[0], SLAB, PULSE, noise=noise).uncertainty
    assert alone > 3 * sf.fit(curves[0], SLAB, PULSE, noise=0.01).uncertainty
    assert sf.fit_joint([(curve, SLAB, PULSE) for curve in curves], noise=noise).uncertainty == close(
        alone / np.sqrt(2), rel=0.03
    )


def test_a_calibrations_term_in_the_specific_heat_is_what_refitting_gives():
    """The share is known far better than these two curves could tell it."""
    sample, reference = pair(slow_share=0.12, slow_time=0.08)

    def heat(share):
        Path("rig.toml").write_text(f'[values]\nslow_share = "{share}"\nslow_time = "80 ms"')
        return (
            against_reference(sample, [reference], effects="none", instrument="rig.toml")
            .shots[0]
            .specific_heat
        )

    change = (heat("0.1201").value - heat("0.1199").value) / 2
    assert abs(signed(heat("0.12 +- 0.0001"))["instrument"]) == close(abs(change), rel=0.05)
