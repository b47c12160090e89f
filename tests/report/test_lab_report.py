"""The report and the workbook of several samples, as a lab would send them."""

import contextlib
import html
import re
import shlex
import shutil
from pathlib import Path

import openpyxl
import pytest
from cases import close, command, table
from instrument_shots import heated
from typer.testing import CliRunner

from shellflash_jax.cli.app import app

SAMPLES = {"钢 304": 1e-5, "=glass<b>": 2e-5}
CALL = "analyze shots --shots list.csv --pulse exponential:0.2ms"
CALL += " --specific-heat 500J/kg/K --effects shift,slow_share"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("lab")):
        analyse_two_samples()
        return Path.cwd()


@pytest.fixture
def page(folder):
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    return Path("r.html").read_text("utf-8")


def analyse_two_samples():
    Path("shots").mkdir()
    rows = ["file,sample,thickness (mm),T (°C),density (g/cm3),Remark"]
    for sample, diffusivity in SAMPLES.items():
        for celsius in (25, 25, 300):
            curve = heated(2e-3, 3e6, diffusivity=diffusivity, seed=len(rows)).curve
            table(f"shots/{len(rows)}.csv", "time_s,V", curve.times, curve.signal)
            rows.append(f"{len(rows)}.csv,{sample},2,{celsius},7.9,=1+<i>{len(rows)}")
    Path("list.csv").write_text("\n".join(rows), "utf-8")
    outputs = "--report r.html --xlsx r.xlsx --field Order=<12> --title"
    assert command(f"{CALL} {outputs}", Path("Lot 7")).exit_code == 0


def test_each_sample_has_a_section_in_a_labs_words(page):
    assert [html.unescape(name) for name in re.findall("<h2>Sample: (.*)</h2>", page)] == list(SAMPLES)
    text = html.unescape(re.sub("<[^>]*>", " ", page.partition("</style>")[2].partition("<h2>How")[0]))
    for words in ("Lot 7", "<12>", "slab, thickness 2 mm", "7900 kg/m³", "Remark: =1+<i>4"):
        assert words in text
    assert not re.search(r"[a-z]_[a-z]|\(SI\)|Slab\(", text) and "<i>" not in page
    assert page.count("<img") == 1 + 2 * (1 + 2)  # the overview, and each sample with its two groups


def test_its_command_makes_it_again(page):
    Path("r.html").unlink()
    words = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))
    assert CliRunner().invoke(app, words[1:]).exit_code == 0
    assert Path("r.html").read_text("utf-8") == page


def test_the_workbook_has_a_labs_units_and_no_formula(page):
    book = openpyxl.load_workbook("r.xlsx")
    headings, *rows = book["Means"].values
    means = dict(zip(headings, zip(*rows, strict=True), strict=True))
    assert means["Temperature (°C)"] == close((25, 300, 25, 300))
    assert means["Diffusivity (mm²/s)"] == close((10, 10, 20, 20), rel=0.01)
    assert means["Conductivity (W/(m K))"] == close((39.5, 39.5, 79, 79), rel=0.01)
    assert book["Shots"].max_row == 7
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= {"s", "n", "inlineStr"}


def test_a_title_without_a_report_is_refused():
    assert "give --report" in command("analyze shots --title Lot").stderr
