"""A list may give a mass in place of the density. The thickness is then in both α and ρ."""

from pathlib import Path

import numpy as np
import pytest
from cases import close, codes
from lab_folder import save_shots

import shellflash_jax as sf
from shellflash_jax.report.certificate import as_certificate

# That of 2 mm by 10 mm at 6000 kg/m³, in g.
MASS = 6e6 * 2e-3 * np.pi * 5e-3**2
SIZES = "2 ± 0.02,10 ± 0.03"


def analysed(heading, cells, **settings):
    save_shots("a.csv", "b.csv")
    Path("list.csv").write_text(f"file,L (mm),diameter (mm),{heading}\n{cells}\n", "utf-8")
    options = {"pulse": sf.ExponentialPulse(2e-4), "effects": "none", "shots": "list.csv"}
    return sf.analyze("a.csv", **options | settings)


def shares(budget):
    return {term.name: term.contribution / float(budget.value) for term in budget.terms}


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Mass (g)", f"{MASS} ± {MASS / 500}"),
        ("Gewicht", f"{1e3 * MASS} mg ± 0.2 %"),
        ("m/mg,u_mass_%", f"{1e3 * MASS},0.2"),
    ],
)
def test_the_conductivity_goes_with_the_thickness_and_not_its_square(heading, cell):
    (result,) = analysed(heading, f"a.csv,{SIZES},{cell}", specific_heat=500).shots
    assert result.conductivity.value == close(result.diffusivity * 6000 * 500)
    found = shares(result.conductivity)
    assert [found["thickness"], found["diameter"], found["mass"]] == close([0.01, 0.006, 0.002], rel=1e-3)
    assert shares(result.budget)["thickness"] == close(0.02, rel=1e-3)


def test_a_rows_density_wins_over_its_mass():
    rows = f"a.csv,{SIZES},{MASS},3\nb.csv,{SIZES},{MASS},"
    (result,) = analysed("mass (g),rho (g/cm3)", rows, specific_heat=500).shots
    assert result.conductivity.value == close(result.diffusivity * 3000 * 500)


def test_the_certificate_states_the_density():
    analysis = analysed("mass (g)", f"a.csv,{SIZES},{MASS}", specific_heat=500)
    assert "6000 kg/m³" in as_certificate(analysis, None, {})


def test_a_hot_sample_is_less_dense():
    hot = {"temperature": 1293.15, "expansion": 1e-5, "specific_heat": 500}
    (result,) = analysed("mass (g)", f"a.csv,{SIZES},{MASS}", **hot).shots
    assert result.conductivity.value == close(result.diffusivity * 6000 / 1.01**3 * 500)


def test_by_comparison_the_specific_heat_needs_no_thickness():
    rows = f"a.csv,{SIZES},{MASS}\nb.csv,{SIZES},{MASS / 2} ± 1 %"
    (result,) = analysed("mass (g)", rows, reference="b.csv", reference_specific_heat=1000).shots
    assert result.specific_heat.value == close(500, rel=0.01)
    found = shares(result.specific_heat)
    assert [found["thickness"], found["reference_thickness"]] == close([0, 0], abs=1e-5)
    assert (found["reference_mass"], codes(result).count("unread_difference")) == (close(0.01, rel=1e-3), 0)


@pytest.mark.parametrize(
    ("sizes", "mass", "words"), [("2,", MASS, "give its diameter"), (SIZES, 1e3 * MASS, "no material")]
)
def test_a_mass_that_gives_no_density_says_why(sizes, mass, words):
    (result,) = analysed("mass (g)", f"a.csv,{sizes},{mass}", specific_heat=500).shots
    assert result.conductivity is None and words in dict(result.warnings)["no_conductivity"]


@pytest.mark.parametrize(
    "settings", [{}, {"density": 7900, "specific_heat": 500}], ids=["no heat", "a density"]
)
def test_a_mass_that_nothing_needs_stays_a_note(settings):
    (result,) = analysed("Mass 1 (g)", f"a.csv,{SIZES},about 1", **settings).shots
    assert (result.status, result.shot.notes) == ("ok", {"Mass 1 (g)": "about 1"})
