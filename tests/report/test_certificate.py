"""The certificate, and the report on paper."""

import datetime
import html
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from cases import close, command, table
from lab_folder import PULSE, curve, save_shots
from scipy import stats
from viewing import needs_chromium, printed

import shellflash_jax as sf
from shellflash_jax.report.lab_words import settings_table

CALL = f"analyze shots --shots list.xlsx --pulse {PULSE} --specific-heat 500J/kg/K+-2% --effects shift"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The folder with all outputs for two samples, and their JSON."""
    folder = tmp_path_factory.mktemp("lab")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        save_shots(*(f"shots/{number}.csv" for number in range(7)))
        clipped = curve(7)
        table(
            "shots/7.csv", "time_s,V", clipped.times, np.minimum(clipped.signal, 0.9 * clipped.signal.max())
        )
        book = openpyxl.Workbook()
        book.active.append(["file", "sample", "L (mm)", "T (°C)", "rho (g/cm3)", "Day", "opaque"])
        for number in range(8):
            sample, celsius = ("<b>one", 100 * (number // 2)) if number < 6 else ("two", 25)
            book.active.append(
                [f"{number}.csv", sample, "2 ± 0.01", celsius, 7.9, datetime.date(2001, 2, 3), "yes"]
            )
        book.save("list.xlsx")
        outputs = "--certificate c.html --report r.html --xlsx r.xlsx --json --reject 1.csv --field Order=12"
        return folder, json.loads(command(CALL, outputs).stdout)


def text_of(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup.rpartition("</style>")[2])).split())


def sheets_in(folder):
    return [text_of(sheet) for sheet in (folder / "c.html").read_text("utf-8").split("<section")[1:]]


def test_each_sample_has_its_sizes_its_method_and_the_shots_left_out(made):
    first, second = sheets_in(made[0])
    for words in (
        "Sample: <b>one",
        "Order 12",
        "Thickness 2 mm (u = 0.01 mm)",
        "Day 2001-02-03 ",
        "flash method",
    ):
        assert words in first
    assert "1.csv. Set aside" in first and "7.csv" not in first
    assert re.search(r"7\.csv\. \d+% of the samples are clipped\. ", second)
    assert "Taken as exact, since no uncertainty was given: density." in second
    assert all("conformity to no standard" in sheet for sheet in (first, second))
    assert (made[0] / "c.html").read_text("utf-8").count("<img") == 2


def test_its_uncertainties_are_expanded(made):
    """The thickness counts twice in α and k, and c once in k."""
    folder, record = made
    row = re.search(r"100\.0 2 of 2 (\S+) ± (\S+) 500 (\S+) ± (\S+)", sheets_in(folder)[0])
    diffusivity, its_reach, conductivity, reach = map(float, row.groups())
    own = [term["contribution"] for term in record["series"][1]["budget"] if term["name"] != "thickness"]
    share = np.hypot(0.01, np.linalg.norm(own) / 1e-5)
    assert (diffusivity, conductivity) == close((10, 39.5), rel=0.01)
    assert its_reach == close(stats.norm.ppf(0.975) * share * 10, rel=0.04)
    assert reach == close(stats.norm.ppf(0.975) * np.hypot(share, 0.02) * 39.5, rel=0.04)


def test_a_suspect_result_is_in_brackets_and_a_rejected_shot_gives_none():
    one = curve(0)
    table("a.csv", "time_s,V", one.times, np.minimum(one.signal, 0.9 * one.signal.max()))
    call = f"analyze a.csv --thickness 2mm --pulse {PULSE} --effects none --certificate c.html"
    found = []
    for flags in ("", "--reject a.csv", "--accept a.csv"):
        command(call, flags)
        found.append(text_of(Path("c.html").read_text("utf-8")))
    suspect, rejected, accepted = found
    assert re.search(r"1 of 1 \[\S+ ± \S+\]", suspect) and "clipped" in suspect
    assert "±" not in rejected and "a.csv. Set aside" in rejected
    assert "[" not in accepted and "despite a warning: a.csv" in accepted
    assert "are weighed" not in accepted and "no uncertainty was given: thickness" in accepted


def test_the_report_has_a_date_a_method_no_raw_value_and_its_advice_last(made):
    text = text_of((made[0] / "r.html").read_text("utf-8"))
    assert re.search(r"Date of issue \d{4}-\d\d-\d\d", text)
    assert not re.search("True|00:00:00", text) and "the sample is opaque" in text
    assert settings_table(sf.Settings(rank_models=True)).rows == [["Rank models", "yes"]]
    assert text.index("flash method") < text.index("Sample: two") < text.index("Warnings and advice")
    assert "lower the gain" in text.partition("Warnings and advice")[2]


def test_each_legend_has_its_plots_markers(made):
    """The second sample's means are squares, and what was left out is a cross."""
    legends = re.findall(
        r'<path d="([^"]*)"[^>]*></svg>&nbsp;([^<]*)', (made[0] / "r.html").read_text("utf-8")
    )
    outlines = {name: outline for outline, name in legends}
    assert set(outlines["two"][1:].split()) == {"-50,50", "50,50", "50,-50", "-50,-50"}
    assert outlines["samples left out"].count("M") == 2


def test_the_workbook_shows_two_digits_of_the_uncertainty_and_keeps_them_all(made):
    folder, record = made
    headings, *rows = openpyxl.load_workbook(folder / "r.xlsx")["Means"].rows
    cells = {heading.value: cell for heading, cell in zip(headings, rows[0], strict=True)}
    value, uncertainty = cells["Diffusivity (mm²/s)"], cells["Diffusivity, standard uncertainty (mm²/s)"]
    assert 0.1 <= uncertainty.value < 1 and value.number_format == uncertainty.number_format == "0.00"
    assert value.value == close(1e6 * record["series"][0]["diffusivity"], rel=1e-14)
    assert cells["Temperature (°C)"].number_format == "0.0"


def lowest_text_on(page):
    """In shares of the page's height from its foot, without the line that numbers it."""
    heights = []

    def note(text, placed, moved, *_):
        if text.strip():
            heights.append((moved[5] * placed[3] + placed[5]) / float(page.mediabox.height))

    page.extract_text(visitor_text=note)
    return min(height for height in heights if height > 0.05)


@needs_chromium
def test_on_paper(made):
    certificate, report = (printed(made[0] / name) for name in ("c.html", "r.html"))
    assert len(certificate) == 2 and "Sample: two" in certificate[1].extract_text()
    for pages in (certificate, report):
        texts = [page.extract_text() for page in pages]
        assert [float(side) * 25.4 / 72 for side in pages[0].mediabox[2:]] == close([210, 297], abs=0.5)
        assert all(f"Page {number} of {len(pages)}" in text for number, text in enumerate(texts, 1))
        assert not re.search(r"(?m)^\s*%", "\n".join(texts))
    assert "lower the gain" not in report[0].extract_text()
    assert max(map(lowest_text_on, report[:-1])) < 1 / 3
