"""No output replaces a measurement, and one that cannot be written is refused in words."""

import errno
import shutil
from pathlib import Path

import openpyxl
import pytest
from cases import DATA, command

from shellflash_jax.readers.shots.folders import holds_a_measurement

SHOT = DATA / "columns" / "output_is_a_shot" / "a.csv"
ANALYZE = "analyze a.csv --thickness 2mm --pulse rectangular:1ms --effects none"
SIMULATE = "simulate --thickness 2mm --diffusivity 4mm2/s --output"


@pytest.fixture(autouse=True)
def shot(elsewhere):
    shutil.copy(SHOT, "a.csv")


def test_every_shot_and_film_among_the_test_data_is_protected():
    suffixes = (".lvm", ".tdms", ".h5", ".mat", ".npy", ".tif", ".wfm")
    paths = [
        path for group in ("rigs", "clocks", "everyday", "columns") for path in (DATA / group).rglob("*.*")
    ]
    shots = [path for path in paths if path.suffix in suffixes or path.stem in ("shot", "a", "s")]
    shots += (DATA / "inputs").iterdir()
    assert len(shots) > 50
    assert [path for path in shots if not holds_a_measurement(path)] == []


@pytest.mark.parametrize(
    "call",
    [
        *(f"{ANALYZE} {flag}" for flag in ("--csv", "--series-csv", "--xlsx", "--report", "--certificate")),
        "batch a.csv --thickness 2mm --restart --output",
        "calibrate a.csv --thickness 2mm --diffusivity 10mm2/s --output",
        "demo --output",
        SIMULATE,
    ],
)
def test_no_command_replaces_a_shot(call):
    text = SHOT.read_text().replace("Time (s),Signal (V)", "time_s,signal")
    Path("b.csv").write_text(text)
    result = command(call, "b.csv")
    assert (result.exit_code, "b.csv looks like a shot" in result.stderr) == (2, True)
    assert Path("b.csv").read_text() == text


def test_earlier_outputs_and_empty_files_are_replaced():
    outputs = "--csv r.csv --series-csv m.txt --xlsx r.xlsx --report r.htm"
    Path("r.csv").touch()
    for call in (
        f"{ANALYZE} {outputs}",
        f"{SIMULATE} s.csv",
        "batch a.csv --thickness 2mm --restart --output f.npz",
    ):
        assert [command(call).exit_code for _ in range(2)] == [0, 0]
    assert "looks like a shot" in command(ANALYZE, "--csv s.csv").stderr


@pytest.mark.parametrize("call", [f"{ANALYZE} --csv", "batch a.csv --thickness 2mm --restart --output"])
def test_a_read_only_output_stays(call):
    Path("r.csv").write_text("kept")
    Path("r.csv").chmod(0o444)
    assert "r.csv or its folder is read-only" in command(call, "r.csv").stderr
    assert Path("r.csv").read_text() == "kept"


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError(), "memory ran out"),
        (RuntimeError("RESOURCE_EXHAUSTED: 8 GB"), "memory ran out"),
        (OSError(errno.ENOSPC, "No space left on device", "r.csv"), "r.csv cannot be used (No space"),
    ],
)
def test_a_failure_of_the_machine_is_put_in_words_and_leaves_no_output(error, words, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr("shellflash_jax.report.spreadsheet.as_workbook", fail)
    result = command(ANALYZE, "--csv r.csv --xlsx r.xlsx")
    assert (result.exit_code, words in result.stderr) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


def test_a_name_that_xml_forbids_leaves_the_workbook_whole():
    Path("list.csv").write_text("file,sample\na.csv,A\uffffB\ufffe\n", "utf-8")
    assert command(ANALYZE, "--shots list.csv --xlsx r.xlsx").exit_code == 0
    assert openpyxl.load_workbook("r.xlsx")["Shots"]["A2"].value == r"A\uffffB\ufffe"
