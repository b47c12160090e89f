"""Every number of the terminal, the report, the certificate, the CSV files and the workbook is the JSON's."""

import csv
import html
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from cases import close, command
from lab_folder import PULSE, save_shots

CALL = f"analyze shots --shots list.csv --pulse {PULSE} --effects shift --density 6g/cm3+-1%"
CALL += " --reference known --reference-thickness 2mm --reference-density 3g/cm3"
CALL += " --reference-specific-heat 1J/g/K+-2%"
OUTPUTS = "--report r.html --certificate c.html --xlsx r.xlsx --csv shots.csv --series-csv means.csv"
# Each quantity's heading in a table, its symbol, and the size of its unit there.
QUANTITIES = {
    "diffusivity": ("diffusivity (mm²/s)", "α", 1e-6),
    "specific_heat": ("specific heat (j/(kg k))", "c", 1.0),
    "conductivity": ("conductivity (w/(m k))", "k", 1.0),
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The folder of the outputs, the terminal's text and the JSON."""
    folder = tmp_path_factory.mktemp("outputs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        save_shots("shots/a.csv", "shots/b.csv")
        save_shots("shots/c.csv", "shots/d.csv", diffusivity=8e-6, first_seed=2)
        save_shots("known/cold.csv", "known/hot.csv", first_seed=4)
        rows = [f"{name}.csv,2 ± 0.004,{25 if name in 'ab' else 300}" for name in "abcd"]
        rows += ["cold.csv,,25", "hot.csv,,300"]
        Path("list.csv").write_text("\n".join(["file,L (mm),T (C)", *rows]), "utf-8")
        return folder, command(CALL, OUTPUTS).stdout, json.loads(command(CALL, "--json").stdout)


def outcome(item, quantity):
    """Its value, uncertainty, interval and budget, in SI."""
    return item[quantity] if quantity != "diffusivity" else item | {"value": item["diffusivity"]}


def assert_shows(cell, *numbers):
    """Each is right to its last digit, and has at least two. Zeros may stand for digits, as in 1230 ± 120."""
    shown = re.findall(r"-?\d+(?:\.\d+)?", cell)
    assert len(shown) == len(numbers), cell
    for text, number in zip(shown, numbers, strict=True):
        half_digit = 0.5 * 10.0 ** -len(text.partition(".")[2])
        assert float(text) == close(number, abs=1.001 * half_digit), cell


def check_rows(rows, items):
    for row, item in zip(rows, items, strict=True):
        assert_shows(row["t (°c)"], item["temperature"] - 273.15)
        for quantity, (heading, _, scale) in QUANTITIES.items():
            found = outcome(item, quantity)
            assert_shows(row[heading], found["value"] / scale, found["uncertainty"] / scale)
        if "shots" in item:
            assert_shows(row["95 % interval"], *(1e6 * end for end in item["interval"]))
            assert row["shots used"] == "2 of 2"


def as_rows(header, lines):
    names = [name.casefold().replace("_", " ") for name in header]
    return [dict(zip(names, cells, strict=False)) for cells in lines]


def tables_in(path, with_heading):
    tables = []
    for table in re.findall("<table>.*?</table>", path.read_text("utf-8"), re.DOTALL):
        lines = [
            [html.unescape(re.sub("<.*?>", "", cell)) for cell in re.findall("<t[dh].*?>(.*?)</t[dh]>", row)]
            for row in re.findall("<tr>(.*?)</tr>", table)
        ]
        if with_heading in lines[0]:
            tables.append(as_rows(lines[0], lines[1:]))
    return tables


def test_the_terminal(made):
    _, text, record = made
    for title, items in (("Shots, ±", record["shots"]), ("Means by", record["series"])):
        block = next(block for block in text.split("\n\n") if block.startswith(title))
        _, header, _, *lines = (re.split(r"  +", line) for line in block.strip().splitlines())
        check_rows(as_rows(header, lines), items)


def test_the_report(made):
    folder, _, record = made
    check_rows(tables_in(folder / "r.html", "Shots used")[0], record["series"])
    cold, hot, *_ = tables_in(folder / "r.html", "Shot")
    check_rows(cold + hot, record["shots"])

    (a, b, c, d), (cold, hot) = record["shots"], record["series"]
    for table, item in zip(tables_in(folder / "r.html", "Source"), (cold, a, b, hot, c, d), strict=False):
        rows = {row["source"]: row for row in table}
        for quantity, (_, symbol, _) in QUANTITIES.items():
            found = outcome(item, quantity)
            terms = {term["name"]: term["contribution"] for term in found["budget"] if term["contribution"]}
            terms["combined"] = found["uncertainty"]
            for name, size in terms.items():
                words = {"model": "choice of model"}.get(name, name.replace("_", " "))
                assert_shows(rows[words][symbol], 100 * size / found["value"])


def test_the_certificate(made):
    folder, _, record = made
    (table,) = tables_in(folder / "c.html", "Shots used")
    for row, item in zip(table, record["series"], strict=True):
        for quantity, (heading, symbol, scale) in QUANTITIES.items():
            found = outcome(item, quantity)
            cell = row[symbol + heading[heading.index(" (") :]]
            assert_shows(cell, found["value"] / scale, np.ptp(found["interval"]) / 2 / scale)


@pytest.mark.parametrize(("file", "of"), [("shots.csv", "shots"), ("means.csv", "series")])
def test_the_csv_files(made, file, of):
    folder, _, record = made
    rows = csv.DictReader((folder / file).read_text("utf-8").splitlines())
    for row, item in zip(rows, record[of], strict=True):
        expected = {name: item[name] for name in ("temperature", "diffusivity", "uncertainty")}
        expected["interval_low"], expected["interval_high"] = item["interval"]
        for name in ("specific_heat", "conductivity"):
            expected |= {name: item[name]["value"], f"{name}_uncertainty": item[name]["uncertainty"]}
        if of == "shots":
            expected |= {"thickness": item["thickness"], "plain_value": item["plain_value"]}
            expected["biot"] = item["parameters"]["biot"]["value"]
        assert {name: float(row[name]) for name in expected} == expected


@pytest.mark.parametrize(("sheet", "of"), [("Shots", "shots"), ("Means", "series")])
def test_the_workbook(made, sheet, of):
    folder, _, record = made
    header, *lines = openpyxl.load_workbook(folder / "r.xlsx")[sheet].values
    for row, item in zip(as_rows(header, lines), record[of], strict=True):
        expected = {"temperature (°c)": item["temperature"] - 273.15}
        expected |= {"thickness (mm)": 1e3 * item["thickness"]} if of == "shots" else {"shots used": 2}
        for quantity, (heading, _, scale) in QUANTITIES.items():
            found = outcome(item, quantity)
            numbers = found["value"], found["uncertainty"], *found["interval"]
            parts = "", ", standard uncertainty", ", 95 % from", ", 95 % to"
            for part, number in zip(parts, numbers, strict=True):
                expected[heading.replace(" (", f"{part} (", 1)] = number / scale
        assert {name: cell for name, cell in row.items() if isinstance(cell, int | float)} == close(
            expected, rel=1e-12
        )
