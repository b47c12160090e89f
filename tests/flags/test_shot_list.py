"""A lab's list of shots gives what the same flags would."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from cases import close, command, shot

import shellflash_jax as sf
from shellflash_jax.flags.shot_list import ShotList
from shellflash_jax.readers.shots.shot import ReadOptions

PULSE = sf.RectangularPulse(1e-3)
TIMES = np.linspace(-0.05, 0.7, 500)
LISTS = {
    "units in headings": (
        "file,sample,thickness_mm,u_thickness_um,T (°C)\na.csv,A,1.5,10,25\nb 2.csv,B,2.25,,25\n"
    ),
    "units in cells": (
        "File name\tSample\tThickness\tTemperature\na\tA\t1.5 mm ± 10 µm\t25C\nB 2\tB\t2250um\t77 F\n"
    ),
    "decimal commas": (
        "Run 4\n\nSample;Datei;Sample thickness [mm];Temp./°C\nA;a.csv;1,50+-0,01;25\nB;b 2.csv;2,25;25\n"
    ),
    "a row of units": (
        "file,sample,thickness,thickness error,temperature\n,,mm,mm,K\n.\\a.csv,A,1.5,0.01,298.15\n"
        "b 2.csv,B,2.25,0,298.15\n"
    ),
}


def save(name, thickness, diffusivity=1e-5, amplitude=1.0, delay=0.0):
    curve = shot(
        sf.Slab(thickness),
        PULSE,
        diffusivity,
        times=TIMES,
        noise=0.001,
        biot=0.1,
        amplitude=amplitude,
        seed=len(name),
    )
    np.savetxt(
        name, np.column_stack([TIMES + delay, curve.signal]), delimiter=",", header="time_s,V", comments=""
    )


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("a.csv", 1.5e-3)
    save("b 2.csv", 2.25e-3)


def analysed(text, **settings):
    Path("list.csv").write_text(text, "utf-8")
    return sf.analyze(".", **{"shots": "list.csv", "pulse": PULSE, "effects": "none"} | settings)


def check(analysis):
    first, second = analysis.shots
    assert (first.diffusivity, second.diffusivity) == close((1e-5, 1e-5), rel=0.005)
    assert first.uncertainty / first.diffusivity == close(2 * 0.01 / 1.5, rel=0.02)
    assert second.uncertainty / second.diffusivity < 0.002
    assert [(point.sample, point.temperature) for point in analysis.series] == [
        ("A", close(298.15)),
        ("B", close(298.15)),
    ]
    assert analysis.warnings == ()


@pytest.mark.parametrize("name", LISTS)
def test_lists_as_labs_keep_them(name):
    analysis = analysed(LISTS[name])
    check(analysis)
    assert analysis.shots[0].origins["thickness"] == "list.csv"


def test_a_comment_of_two_lines_loses_no_cell():
    analysis = analysed('file,note,thickness_mm\na.csv,"coated,\ntwice",1.5\nb 2.csv,,2.25\n')
    assert [one.diffusivity for one in analysis.shots] == close([1e-5] * 2, rel=0.005)


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in (
        ["file", "sample", "thickness (mm)", "u(thickness) (mm)", "temp_C"],
        ["a.csv", "A", 1.5, 0.01, 25],
        ["b 2.csv", "B", 2.25, None, 25],
    ):
        book.active.append(row)
    book.save("list.xlsx")
    check(sf.analyze(".", shots="list.xlsx", pulse=PULSE, effects="none"))


def test_what_does_not_match_is_named():
    analysis = analysed(
        "file,thickness_mm,operator,temperature_C\na.csv,1.5,X,30\nlost.csv,2,X,30\n", temperature=300.0
    )
    said = dict(analysis.warnings)
    assert "lost.csv" in said["rows_without_file"]
    assert "b 2.csv" in said["files_without_row"]
    assert "operator" in said["unused_columns"]
    assert "temperature" in said["flag_over_list"]
    assert [(one.status, one.temperature) for one in analysis.shots] == [("ok", 300.0), ("failed", 300.0)]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("file,thickness\na.csv,1.5\n", "line 2.*lacks a unit"),
        ("file,thickness (furlong)\na.csv,1.5\n", "furlong"),
        ("file,thickness_mm\na.csv,1.5\na.csv,2\n", "more than one row"),
        ("file,thickness_mm\na.csv,1,5\n", "more cells"),
        ("file;thickness_um\na.csv;1,500\n", "--decimal"),
        ("file,thickness_mm,thickness_um\na.csv,1.5,1500\n", "same thing"),
        ("name,thickness_mm\na.csv,1.5\n", "headed file"),
        ("file,thickness_mm\n" + "x,1\n" * 10_001, "10,000 rows"),
    ],
    ids=range(8),
)
def test_an_unclear_list_is_refused(text, named):
    with pytest.raises(sf.FlashError, match=named):
        analysed(text)


def test_one_list_serves_sample_and_reference_with_energies_and_flash_times():
    Path("b 2.csv").unlink()
    # The sample's ρ·c·L is 8000·500·1.5 and the reference's 2000·750·2, and the sample gets thrice the
    # exposure.
    save("a.csv", 1.5e-3, amplitude=1.5, delay=0.02)
    save("reference.csv", 2e-3, 2e-5)
    Path("list.csv").write_text(
        "file,thickness_mm,density_g_cm3,cp (J/gK),energy_J,gain,flash_time_ms,pulse\n"
        "a.csv,1.5,8,,6,2,20,rectangular:1ms\nreference.csv,2,2,0.75,4,1,,rectangular:1ms\n"
    )
    found = json.loads(
        command("analyze . --shots list.csv --reference reference.csv --effects none --json").stdout
    )
    (result,) = found["shots"]
    assert (result["specific_heat"]["value"], result["diffusivity"]) == close((500, 1e-5), rel=0.005)
    assert found["warnings"] == []


def test_a_list_serves_a_calibration():
    Path("list.csv").write_text(LISTS["units in headings"], "utf-8")
    rig = sf.calibrate(".", shots="list.csv", pulse=PULSE, diffusivity=(1e-5, 2e-8))
    # No effect is found. These two only say where the limits on effects hold.
    assert set(rig.values) == {"slow_time", "curvature_amplitude"}
    assert (rig.warnings, "list.csv" in rig.checksums) == ((), True)


def row_of(text, name="a.csv"):
    Path("list.csv").write_text(text, "utf-8")
    (row,) = ShotList("list.csv", ReadOptions()).rows_for(Path(name))
    return row


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("CTE (1e-6/K)", "18"),
        ("CTE [10⁻⁶ K⁻¹]", "18"),
        ("expansion (ppm/°C)", "18"),
        ("CTE (1/K)", "1.8e-5"),
        ("CTE (µm/m/degF)", "10"),
        ("CTE", "1.8e-5 1/K"),
        ("CTE", "18 10^-6/K"),
    ],
)
def test_a_heading_is_read_with_its_factor(heading, cell):
    parsed, _ = row_of(f"file,{heading}\na.csv,{cell}\n").parsed(ReadOptions())
    assert parsed.fields["expansion"][0] == close(18e-6)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("file,CTE x 10^6 (1/K)\na.csv,18\n", r"x 10\^6"),
        ("file,Dicke 1 (mm),Dicke 2 (mm)\na.csv,1,3\n", "Dicke 1.*Dicke 2"),
        ("file,Thickness (mm),Épaisseur moyenne (µm)\na.csv,2.03,2000\n", "Thickness.*Épaisseur"),
        ("file,Thickness (mm),mean thickness\na.csv,2.03,2\n", "mean thickness"),
        ("file,density (g/cm3),ρ Archimedes\na.csv,7.9,7.85 g/cm3\n", "Archimedes"),
        (
            "file,Material,Sample\na.csv,steel,1\nb.csv,copper,1\n",
            "'1' has both 'steel' and 'copper' under 'Material'",
        ),
    ],
    ids=range(6),
)
def test_a_heading_that_cannot_be_read_whole_or_has_a_rival_is_refused(text, named):
    with pytest.raises(sf.FlashError, match=named):
        row_of(text)


def test_another_quantity_of_the_same_kind_is_a_note():
    row = row_of("file,Thickness (mm),Coating thickness (µm),Position,Mass (g)\na.csv,2.03,10,2,2.1\n")
    assert list(row.notes) == ["Coating thickness (µm)", "Position", "Mass (g)"]


@pytest.mark.parametrize("footer", ["Total,3.75", "Mittelwert,1.875\nAnzahl,zwei", ",3.75"])
def test_a_sum_below_the_list_is_no_missing_file(footer):
    analysis = analysed(f"file,thickness_mm\na.csv,1.5\nb 2.csv,2.25\n{footer}\n")
    assert analysis.warnings == ()


def test_a_last_row_like_the_others_is_a_missing_file():
    assert (
        "brass"
        in dict(analysed("file,thickness_mm\na,1.5\nb 2,2.25\nbrass,2\n").warnings)["rows_without_file"]
    )


@pytest.mark.parametrize(("style", "biot"), [("0.0_%", "0.2"), ("0.0*%", "0.2"), ("0.0%_)", "20.0 %")])
def test_a_percent_sign_that_only_pads_a_cell(style, biot):
    book = openpyxl.Workbook()
    book.active.append(["file", "biot"])
    book.active.append(["a.csv", 0.2])
    book.active["B2"].number_format = style
    book.save("list.xlsx")
    assert ShotList("list.xlsx", ReadOptions()).rows[0].texts["values"] == [f"biot={biot}"]


@pytest.mark.parametrize(("heading", "encoding"), [("温度 (℃)", "gbk"), ("Größe", "cp1252")])
def test_garbled_words_name_the_flag_for_the_encoding(heading, encoding):
    Path("list.csv").write_text(f"file,{heading}\na.csv,400\n", encoding)
    assert ("encoding" in dict(ShotList("list.csv", ReadOptions()).notices([]))) == (encoding == "gbk")


def test_a_samples_material_may_be_written_once_or_in_another_case():
    Path("list.csv").write_text("file,sample,material\na.csv,S,Steel\nb.csv,S,\nc.csv,S,steel\n")
    assert [row.texts for row in ShotList("list.csv", ReadOptions()).rows] == [{"sample": "S"}] * 3
