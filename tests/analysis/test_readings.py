"""What was read from where is shown, and what was assumed or left unread is said beside the result."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import DATA, close, codes, command, table

import shellflash_jax as sf

SETUP = {"thickness": 2e-3, "pulse": sf.RectangularPulse(1e-3), "effects": "none"}
HEAT = {"density": 7900.0, "reference_density": 7900.0, "reference_specific_heat": 500.0}
PAIR = DATA / "columns" / "list_unread_column_differs"


@pytest.fixture(autouse=True)
def shots(elsewhere):
    for name in ("s.csv", "r.csv"):
        shutil.copy(PAIR / name, name)


def test_the_command_shows_each_input_with_its_source():
    Path("list.csv").write_text("file;Dicke [µm];T (°F)\ns.csv;2000;77\nr.csv;2010;212\n", "utf-8")
    shown = command("analyze . --shots list.csv --pulse rectangular:1ms --effects none").stdout
    rows = [re.split(r"  +", line) for line in shown.split("\n\n")[0].splitlines()[2:]]
    assert rows == [
        ["signal", "Signal (V)", "its file"],
        ["times", "600 from -50 ms to 549 ms", "'Time (s)' in its file"],
        ["thickness", "2 mm; 2.01 mm", "'Dicke [µm]' in list.csv"],
        ["pulse", "rectangular, centred at 0.5 ms", "--pulse"],
        ["temperature", "25 °C; 100 °C", "'T (°F)' in list.csv"],
    ]


def test_a_diffusivity_of_no_solid_is_refused_with_its_inputs():
    Path("list.csv").write_text("file,thickness_m\ns.csv,2\n")
    options = {"shots": "list.csv", "effects": "none"}
    (result,) = sf.analyze("s.csv", **options).shots
    assert (result.status, result.diffusivity) == ("failed", None)
    assert "thickness 2000 mm ('thickness_m' in list.csv)" in result.warnings[-1].message
    (accepted,) = sf.analyze("s.csv", accept=["s.csv"], **options).shots
    assert accepted.diffusivity == close(10, rel=0.02) and "implausible" in codes(accepted)
    batch = command("batch s.csv --thickness 2m --pulse rectangular:1ms")
    assert batch.exit_code == 1 and "thickness 2000 mm (--thickness)" in batch.stderr


def test_a_pure_metal_in_the_cold_may_be_that_quick():
    (result,) = sf.analyze("s.csv", **SETUP | {"thickness": 0.1, "temperature": 20.0}).shots
    assert (result.status, result.diffusivity) == ("ok", close(0.025, rel=0.01))


@pytest.mark.parametrize(
    ("name", "heading", "assumed"),
    [
        ("cp.txt", "Temperatur,Cp (J/kg/K)\n", "temperatures in kelvin"),
        ("cp.txt", "T (K),Cp\n", "values in J/kg/K"),
        ("cp.txt", "", "temperatures in kelvin and its values"),
        ("cp.txt", "T (K),Cp (J/kg/K)\n", None),
        ("cp.tbl", "", None),
    ],
)
def test_an_assumed_unit_is_said_beside_the_shot_and_its_mean(name, heading, assumed):
    Path(name).write_text(heading + "200,450\n400,480\n800,540\n")
    analysis = sf.analyze("s.csv", temperature=400.0, density=7900.0, specific_heat=name, **SETUP)
    for item in (*analysis.shots, *analysis.series):
        said = dict(item.warnings).get("assumed_unit")
        assert said is None if assumed is None else assumed in said


def save_with(gain, name, where):
    times, signal = np.loadtxt(PAIR / name, delimiter=",", skiprows=1).T
    if where == "a header":
        return table(
            name, f"Date: 2024-01-{gain}\nVerstärkung: {gain}\ntime_s,U", times, signal, encoding="utf-8"
        )
    if where == "a column":
        return table(name, "time_s,U,Verstärkung", times, signal, gain + 0 * times, encoding="utf-8")
    np.savez(name, time_s=times, U=signal, **{"Verstärkung": gain})
    return f"{name}.npz"


@pytest.mark.parametrize("where", ["a header", "a column", "an array"])
@pytest.mark.parametrize("gain", [10, 20])
def test_an_unread_number_that_differs_from_the_references_is_a_warning(where, gain):
    sample, reference = save_with(gain, "s.csv", where), save_with(10, "r.csv", where)
    analysis = sf.analyze(
        sample, reference=reference, reference_thickness=2e-3, temperature=300.0, **HEAT, **SETUP
    )
    for item in (*analysis.shots, *analysis.series):
        said = dict(item.warnings).get("unread_difference")
        assert said is None if gain == 10 else "differ in 'Verstärkung' (20 against 10), which" in said


@pytest.mark.parametrize(
    ("own", "theirs", "differs"),
    [("1 mV", "1 V", True), ("1:10", "1:20", True), ("10", "10.0", False), ("10:15", "10:40", False)],
)
def test_an_unread_setting_is_compared_with_its_unit_but_a_time_of_day_is_not(own, theirs, differs):
    Path("list.csv").write_text(f"file,thickness_mm,Stufe\ns.csv,2,{own}\nr.csv,2,{theirs}\n")
    setup = {name: value for name, value in SETUP.items() if name != "thickness"}
    (result,) = sf.analyze("s.csv", reference="r.csv", shots="list.csv", **HEAT, **setup).shots
    assert ("unread_difference" in codes(result)) == differs


def test_the_references_inputs_are_shown_apart_and_by_their_own_flags():
    sample = "--thickness 2mm --density 7.9g/cm3 --pulse rectangular:1ms --effects none"
    reference = "--reference-thickness 2.1mm --reference-density 8g/cm3 --reference-specific-heat 500J/kg/K"
    shown = command(f"analyze s.csv {sample} --reference r.csv {reference}").stdout
    rows = [re.split(r"  +", line) for line in shown.splitlines()]
    assert ["thickness", "2 mm", "--thickness"] in rows
    assert ["reference: thickness", "2.1 mm", "--reference-thickness"] in rows
