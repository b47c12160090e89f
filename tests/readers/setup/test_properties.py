import re
from pathlib import Path

import numpy as np
import pytest
from cases import DATA, close, table

import shellflash_jax as sf
from shellflash_jax.readers.setup.properties import read_property
from shellflash_jax.readers.shots.shot import ReadOptions

RIGS = DATA / "rigs"
TIMES, SIGNAL = np.loadtxt(RIGS / "folder_with_readme" / "shot_1.csv", delimiter=",", skiprows=1).T
SETUP, PULSE = "--thickness 2mm --pulse rectangular:1ms", sf.RectangularPulse(1e-3)


def test_a_property_table_follows_its_headings():
    Path("heat.tbl").write_text("T (°C)\tcp (J/(g K))\n0\t0.4\n100\t0.5\n")
    options = {
        "thickness": 2e-3,
        "pulse": PULSE,
        "temperature": 323.15,
        "density": 8000.0,
        "specific_heat": "heat.tbl",
    }
    (shot,) = sf.analyze(table("a.csv", "time_s,V", TIMES, SIGNAL), **options).shots
    assert shot.conductivity.value == close(shot.diffusivity * 8000 * 450)


def read(text, kind):
    Path("table.tbl").write_text(text, "utf-8")
    return read_property(Path("table.tbl"), ReadOptions(), kind)


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize(
    ("headings", "kind", "cells", "value"),
    [
        (("T_K", "cp_J_gK"), "specific heat", (373.15, 0.5), 500),
        (("T [oC]", "Cp [KJ/KG.K]"), "specific heat", (100, 0.5), 500),
        (("T (degF)", "c (Btu/lb/°F)"), "specific heat", (212, 0.1), 418.68),
        (("Temp./°C", "Cp/(J/(g*K))"), "specific heat", (100, 0.5), 500),
        (("Temperature", "Specific heat"), "specific heat", (373.15, 500), 500),
        (("TEMP (C)", "cp (J kg⁻¹ K⁻¹)"), "specific heat", (100, 500), 500),
        (("T/K", "alpha (mm²/s)"), "diffusivity", (373.15, 25), 25e-6),
        (("T in °C", "α / 10^-6 m²/s"), "diffusivity", (100, 25), 25e-6),
        (("temperature_C", "diffusivity_cm2_s"), "diffusivity", (100, 0.25), 25e-6),
        (("T (K)", "DENSITY (G/CM3)"), "density", (373.15, 7.8), 7800),
        (("T (K)", "rho_kg_m3"), "density", (373.15, 7800), 7800),
        (("T (K)", "dL/L0 (%)"), "expansion", (373.15, 0.1), 1e-3),
        (("T (K)", "CTE (10⁻⁶/K)"), "expansion", (373.15, 12), 12e-6),
        (("T (K)", "CTE (µm/(m K))"), "expansion", (373.15, 12), 12e-6),
        (("T (K)", "CTE (1/K)"), "expansion", (373.15, 12e-6), 12e-6),
        (("T (K)", "alpha_ppm_K"), "expansion", (373.15, 12), 12e-6),
    ],
)
def test_the_usual_spellings_in_either_order(headings, kind, cells, value, is_swapped, separator):
    rows = [headings, *((cells[0] + step, cells[1] * (1 + step / 100)) for step in (-50, 0, 50))]
    text = "".join(separator.join(map(str, row[::-1] if is_swapped else row)) + "\n" for row in rows)
    assert read(text, kind).at(373.15) == close(value, rel=1e-4)


@pytest.mark.parametrize(
    ("heading", "kind", "value", "named"),
    [
        ("T (K),cp (J/mol K)", "specific heat", 250, "J/mol K"),
        ("T (K),cp_JgK", "specific heat", 250, "cp_JgK"),
        ("T (K),cp\n,240", "specific heat", 250, "line 2"),
        ("T (Ra),cp", "specific heat", 250, "T (Ra)"),
        ("T (K),alpha x 10^6 (m2/s)", "diffusivity", 25, "10^6"),
        ("T (K),cp", "specific heat", 0.45, "no material"),
        ("T (K),rho", "density", 7.8, "no material"),
        ("T (K),alpha", "diffusivity", 25, "no material"),
        ("T (K),expansion", "expansion", 1.2e-5, "coefficient"),
    ],
)
def test_the_rest_is_refused_by_name(heading, kind, value, named):
    with pytest.raises(sf.FlashError, match=re.escape(named)):
        read(f"{heading}\n300,{value}\n400,{value}\n500,{value}\n", kind)


def test_a_coefficient_is_the_mean_or_the_instantaneous_one():
    def strain(heading, last):
        return read(f"T (°C),{heading} (1e-6/K)\n20,10\n1020,{last}\n", "expansion").strain(293.15, 1293.15)

    assert (strain("mean CTE", 20), strain("instantaneous CTE", 20)) == close((0.02, np.expm1(0.015)))
    assert strain("CTE", 10) == close(0.01, rel=0.01)
    with pytest.raises(sf.FlashError, match="mean or instantaneous"):
        strain("CTE", 20)


@pytest.mark.parametrize("separator", [";", "\t", " "])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (1, 3, 0, 2)])
def test_units_pick_two_columns_of_many_and_the_others_are_named(order, separator):
    rows = [
        ("T (°C)", "Time/min", "rho (g/cm3)", "Cp/(J/(g*K))"),
        (0, 1, 8, 0.4),
        (100, 6, 7, 0.5),
        (200, 11, 6, 0.6),
    ]
    text = "".join(separator.join(str(row[at]) for at in order) + "\n" for row in rows)
    heat, density = read(text, "specific heat"), read(text, "density")
    assert (heat.at(323.15), density.at(323.15)) == close((450, 7500))
    (notice,) = heat.notices
    assert "Time/min" in notice.message and "rho" in notice.message


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("T (K),cp 1 (J/g/K),cp 2 (J/g/K)\n300,1,1\n400,1,1\n", "cp 1.*cp 2"),
        ("300,1,500\n400,2,500\n", "no heading names a unit of temperature"),
        ("T (K),cp (J/g/K)\n", "a temperature and a value of the specific heat"),
        ("", "a temperature and a value of the specific heat"),
    ],
    ids=range(4),
)
def test_a_table_that_leaves_a_doubt_is_refused_in_its_own_words(text, named):
    with pytest.raises(sf.FlashError, match=named):
        read(text, "specific heat")
