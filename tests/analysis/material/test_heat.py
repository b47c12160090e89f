import dataclasses
import json
from pathlib import Path

import numpy as np
from cases import DATA, close, command
from instrument_shots import heated

import shellflash_jax as sf

PULSE = sf.ExponentialPulse(2e-4)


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
