"""In-plane and front-face measurements, specific heat, expansion, and α(T)."""

import dataclasses
import json
from pathlib import Path

import jax
import mpmath as mp
import numpy as np
import pytest
from cases import CASES, DATA, FOUR, SHAPES, SLAB, close, command, layered
from instrument_shots import as_shot, exact
from test_detector import FURTHER, PULSE, curve_of

import shellflash_jax as sf

FRONT = sf.Slab(2e-3, face="front")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def disc_of(name):
    return sf.Disc(
        *(FURTHER[name][key] for key in ("thickness", "diameter")),
        spot=FURTHER[name]["spot"],
        view=FURTHER[name]["view"],
    )


def analysed(name, flags, noise=0.002):
    curve = curve_of(name)
    signal = (
        3
        * (
            curve.signal
            + noise * curve.signal[-1] * np.random.default_rng(0).standard_normal(len(curve.times))
        )
        + 1
    )
    np.savetxt("a.csv", np.c_[curve.times, signal], delimiter=",", header="time_s,signal", comments="")
    return json.loads(command("analyze a.csv --json --pulse exponential:0.2ms", flags).stdout)["shots"][0]


@pytest.mark.parametrize("name", ["ring_heated_foil", "anisotropic_sheet"])
def test_in_plane_reference_curves(name):
    case, curve = FURTHER[name], curve_of(name)
    model = sf.FlashModel(
        disc_of(name), PULSE, case["diffusivity"], biot=case["biot"], anisotropy=case["anisotropy"]
    )
    assert np.abs(sf.simulate(model, curve.times) - curve.signal).max() < 1e-7


def test_a_foil_with_no_guess_and_the_hint_when_it_is_taken_for_a_slab():
    shot = analysed(
        "ring_heated_foil", "--shape disc --thickness 0.1mm --diameter 25mm --spot 8mm,10mm --view 3mm"
    )
    assert (shot["status"], shot["diffusivity"]) == ("ok", close(115e-6, rel=0.01))
    assert shot["estimates"]["transform"]["diffusivity"] == close(115e-6, rel=0.01)
    # The thicker plate's value could be a polymer's, so there the misfit gives it away.
    for thickness in ("0.1mm", "0.2mm"):
        shot = analysed("ring_heated_foil", f"--thickness {thickness}")
        assert shot["status"] == "suspect" and "--shape disc" in str(shot["warnings"])


def test_both_diffusivities_of_a_sheet_with_no_guess():
    flags = (
        "--shape disc --thickness 0.5mm+-5um --diameter 25mm --spot "
        f"5mm --view 10mm,12mm --free {','.join(FOUR)},anisotropy"
    )
    shot = analysed("anisotropic_sheet", flags, noise=0.001)
    in_plane = shot["in_plane_diffusivity"]
    assert (shot["status"], shot["diffusivity"], in_plane["value"]) == (
        "ok",
        close(5e-6, rel=0.01),
        close(2e-4, rel=0.01),
    )
    # The thickness matters through the plane, and not along it.
    assert shot["uncertainty"] / 5e-6 > 0.02 > 0.003 > in_plane["uncertainty"] / 2e-4


def test_the_closed_form_along_an_insulated_foil():
    disc, times = disc_of("ring_heated_foil"), np.linspace(0, 2, 2001)
    curve = sf.Thermogram(times, sf.simulate(sf.FlashModel(disc, PULSE, 50e-6, anisotropy=2.0), times))
    assert sf.integral_estimate(curve, disc, PULSE, anisotropy=2.0).diffusivity == close(50e-6, rel=1e-3)


def test_the_front_faces_reference_curve_and_its_earliest_time():
    curve, model = curve_of("front_face"), sf.FlashModel(FRONT, PULSE, 1e-5, biot=0.1)
    np.testing.assert_allclose(sf.simulate(model, curve.times), curve.signal, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(
        sf.simulate(model, curve.times, solver=sf.FiniteVolume()), curve.signal, rtol=2e-4
    )
    model = sf.FlashModel(FRONT, sf.InstantPulse(), 1e-5)
    times = float(model.earliest_time) * np.geomspace(1, 1000, 30)
    np.testing.assert_allclose(sf.simulate(model, times), np.sqrt(0.4 / (np.pi * times)), rtol=1e-4)


@pytest.mark.parametrize("direction", ["outward", "inward"])
def test_a_spheres_front_face_against_laplace_inversion(direction):
    heated, other = (0.5, 1.5) if direction == "outward" else (1.5, 0.5)

    def transform(s):
        q = mp.sqrt(s)

        def field(r):
            return (mp.cosh(q * (r - other)) + mp.sinh(q * (r - other)) / (q * other)) / r

        return (
            (1.5**3 - 0.5**3) / (3 * heated**2) * field(heated) / ((heated - other) * mp.diff(field, heated))
        )

    times = np.array([1e-3, 0.03, 0.3])
    model = sf.FlashModel(sf.SphericalShell(0.5, 1.5, direction, face="front"), sf.InstantPulse(), 1.0)
    expected = [float(mp.invertlaplace(transform, time, method="talbot")) for time in times]
    np.testing.assert_allclose(sf.simulate(model, times), expected, rtol=1e-6)
    np.testing.assert_allclose(sf.simulate(model, times, solver=sf.FiniteVolume()), expected, rtol=1e-3)


def front_samples():
    wall, truth = layered(CASES["cylinder_layered"], "inward")
    yield (
        sf.LayeredWall(wall.layers, shape="cylinder", inner_radius=1e-3, direction="inward", face="front"),
        truth,
    )
    yield FRONT, 1e-5
    for kind, direction in ((sf.CylindricalShell, "outward"), (sf.SphericalShell, "inward")):
        yield kind(1e-3, 3e-3, direction, face="front"), 1e-5


@pytest.mark.parametrize(("geometry", "truth"), list(front_samples()), ids=["layered", *SHAPES])
def test_the_front_faces_closed_form_and_fit(geometry, truth):
    model = sf.FlashModel(geometry, PULSE, truth)
    times = np.linspace(-1, 14, 1000) * float(model.wall.lag)
    table = sf.compare(sf.Thermogram(times, 2 * sf.simulate(model, times) + 1), geometry, PULSE)
    assert table["integral"].ok and table["integral"].diffusivity == close(
        truth, rel=1e-4 if geometry is FRONT else 5e-3
    )
    assert table["fit"].diffusivity == close(truth) and table["half_rise"].status == sf.Status.NOT_APPLICABLE


def test_a_discs_front_face_is_a_slabs_until_heat_spreads_and_fits_under_jit():
    disc, times = sf.Disc(2e-3, 0.02, spot=0.016, view=2e-3, face="front"), np.geomspace(1e-3, 0.03, 9)
    as_disc, as_slab = (sf.simulate(sf.FlashModel(sample, PULSE, 1e-5), times) for sample in (disc, FRONT))
    np.testing.assert_allclose(as_disc, as_slab / 0.64, rtol=1e-4)
    curve = curve_of("front_face")
    assert jax.jit(lambda signal: sf.fit(sf.Thermogram(curve.times, signal), FRONT, PULSE).value)(
        curve.signal
    ) == close(1e-5)


def test_analyze_keeps_the_front_faces_peak():
    shot = analysed("front_face", "--thickness 2mm --face front", noise=0.01)
    assert (shot["status"], shot["diffusivity"]) == ("ok", close(1e-5, rel=0.005))
    assert shot["samples"] - shot["samples_used"] == 1 and "early_samples" in str(shot["warnings"])


def heated(
    thickness, capacity, *, energy=1.0, gain=1.0, temperature=300.0, seed=0, diffusivity=1e-5, biot=0.2
):
    """A shot whose rise follows from the energy balance."""
    times = np.linspace(-0.2, 2, 600) * thickness**2 / diffusivity
    rise = exact(times, diffusivity, biot, thickness=thickness) + 0.003 * np.random.default_rng(
        seed
    ).standard_normal(600)
    fields = {
        "thickness": thickness,
        "temperature": temperature,
        "laser_energy": energy,
        "gain": gain,
        "diameter": None,
    }
    return as_shot(
        times, 1e4 * energy * gain / (capacity * thickness) * rise, file=f"{thickness} {seed}", **fields
    )


def test_specific_heat_and_its_budget():
    fits = [
        sf.fit(one.curve, sf.Slab(one.thickness), PULSE)
        for one in (heated(2e-3, 8000 * 450), heated(3e-3, 1800 * 710, seed=1, biot=0.02))
    ]
    inputs = {"density": (8000, 80), "reference_density": (1800, 9), "reference_specific_heat": (710, 7.1)}
    found = sf.specific_heat(*fits, **inputs, thickness=(2e-3, 4e-6), reference_thickness=(3e-3, 9e-6))
    shares = {term.name: term.contribution / float(found.value) for term in found.terms}
    noises = [float(one.uncertainties["amplitude"] / one.parameters["amplitude"]) for one in fits]
    assert found.value == close(450, rel=0.004)
    assert [
        shares[name]
        for name in ("signal noise", "reference noise", "thickness", "reference_thickness", *inputs)
    ] == close([*noises, 0.002, 0.003, 0.01, 0.005, 0.01])


def test_analyze_pairs_by_temperature_and_allows_for_energy_and_gain():
    capacities = {300.0: (450, 710), 500.0: (520, 1200)}
    Path("reference.tbl").write_text("300 710\n500 1200\n")
    samples = [
        heated(2e-3, 8000 * own, energy=2.0, gain=5.0, temperature=kelvin)
        for kelvin, (own, _) in capacities.items()
    ]
    references = [
        heated(3e-3, 1800 * other, energy=1 + seed, temperature=kelvin + 0.0, seed=seed)
        for kelvin, (_, other) in capacities.items()
        for seed in (1, 2)
    ]
    settings = {
        "density": (8000, 400),
        "reference": references,
        "reference_density": 1800.0,
        "reference_specific_heat": "reference.tbl",
    }
    analysis = sf.analyze([*samples, heated(2e-3, 4e6, temperature=700.0)], **settings)
    assert [float(point.specific_heat.value) for point in analysis.series[:2]] == close([450, 520], rel=0.005)
    conductivity = analysis.shots[0].conductivity
    assert (
        conductivity.value == close(1e-5 * 8000 * 450, rel=0.005)
        and conductivity.uncertainty < 0.015 * conductivity.value
    )
    assert "No shot of the reference" in dict(analysis.shots[2].warnings)["no_conductivity"]
    sf.write_json(analysis, "results.json")
    unknown = dataclasses.replace(samples[0], gain=None)
    assert "state their gain" in dict(sf.analyze(unknown, **settings).shots[0].warnings)["no_conductivity"]


def test_flags_for_specific_heat():
    for name, one in (("a", heated(2e-3, 8000 * 450, energy=2)), ("b", heated(3e-3, 1800 * 710))):
        np.savetxt(
            f"{name}.csv",
            np.c_[one.curve.times, one.curve.signal],
            delimiter=",",
            header="time_s,V",
            comments="",
        )
    flags = (
        "--reference b.csv --reference-thickness 3mm --reference-density "
        "1.8g/cm3 --reference-specific-heat 710J/kg/K+-1%"
    )
    result = command(
        "analyze a.csv --json --thickness 2mm --pulse "
        f"exponential:0.2ms --density 8g/cm3 --energy-ratio 2 {flags}"
    )
    assert json.loads(result.stdout)["shots"][0]["specific_heat"]["value"] == close(450, rel=0.005)


def test_expansion_is_applied_once():
    def result(path, flags):
        return json.loads(command("analyze --json --effects none", path, flags).stdout)["shots"][0]

    clean, setup = (
        DATA / "inputs" / "clean.csv",
        "--thickness 2mm --pulse rectangular:0.6ms --temperature "
        "1020C --density 8g/cm3 --specific-heat 500J/kg/K",
    )
    Path("strain.tbl").write_text("T (°C)\tΔL/L0 (%)\n0\t-0.03\n20\t0\n1020\t1.5\n")
    cold = result(clean, setup)
    for given in ("1.5e-5/K", "15ppm/K", "strain.tbl"):
        hot = result(clean, f"{setup} --expansion {given}")
        assert (hot["diffusivity"], hot["conductivity"]["value"]) == close(
            (cold["diffusivity"] * 1.015**2, cold["conductivity"]["value"] / 1.015)
        )
    proteus = DATA / "rigs" / "proteus_hot_thickness" / "shot.csv"
    assert result(proteus, "--expansion 1.5e-5/K")["diffusivity"] == close(result(proteus, "")["diffusivity"])
    assert "--temperature" in command("analyze", clean, "--thickness 2mm --expansion 1e-5/K").stderr


@pytest.mark.parametrize("form", ["inverse", "polynomial:3"])
def test_a_curve_by_temperature_keeps_shared_terms_shared(form):
    kelvin = np.linspace(400, 1100, 12)
    truth = 1 / (5e4 + 60 * kelvin)
    shots = [
        heated(2e-3, 4e6, temperature=own, diffusivity=alpha, seed=int(own))
        for own, alpha in zip(kelvin, truth, strict=True)
    ]
    analysis = sf.analyze(shots, curve=form, inputs={"thickness": 1e-5}, effects="none")
    values, deviations = analysis.curves[0].at(kelvin)
    np.testing.assert_allclose(values, truth, rtol=3e-3)
    np.testing.assert_allclose(deviations / values, 0.01, rtol=0.02)
    sf.write_json(analysis, "results.json")
    sf.write_report(analysis, "report.html")
    coefficients = json.loads(Path("results.json").read_text())["curves"][0]["coefficients"]
    assert f"{coefficients[1]:.8g}" in Path("report.html").read_text("utf-8")
    assert sf.analyze(shots[:1], curve=form, geometry=SLAB).warnings[0].code == "no_curve"
