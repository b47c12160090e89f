import csv
import dataclasses
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cases import DATA, close, command
from mixed_folder import CLEAN, SETUP, analyze_mixed_folder

import shellflash_jax as sf
from shellflash_jax.cli.commands import COMMANDS


def first_shot(*arguments):
    result = command("analyze --json", *arguments)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["shots"][0]


@pytest.mark.parametrize("name", ["", "demo", "simulate", "analyze", "batch"])
def test_help_does_not_import_jax(name):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "shellflash_jax", *name.split(), "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Usage" in run.stdout
    assert "typer" in run.stderr and not re.search(r"\| +(jax|numpy)\b", run.stderr)


def test_importing_leaves_the_precision_alone():
    code = "from shellflash_jax import *; import jax; print(jax.numpy.ones(1).dtype)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "float32"


def test_demo(tmp_path):
    found = re.findall(r"([\d.]+) ± ([\d.]+)", command("demo").stdout)
    assert len(found) == 12
    assert all(abs(float(value) - 91.766) < 4 * float(uncertainty) for value, uncertainty in found)
    assert (tmp_path / "shellflash-demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_simulated_layered_sphere_is_recovered_with_its_known_layers_uncertainty():
    sample = ("--sample", DATA / "stored" / "sample_v1.toml")
    assert command("simulate --diffusivity 4mm2/s --biot 0.1 --output curve.csv", *sample).exit_code == 0
    shot = first_shot("curve.csv", *sample)
    assert (shot["status"], shot["diffusivity"]) == ("ok", close(4e-6))
    assert shot["budget"][0]["name"] == "layers[0].diffusivity"
    assert shot["warnings"][0]["code"] == "no_pulse"


@pytest.mark.slow
def test_json_and_a_flag_that_wins_over_the_file():
    shot = first_shot(DATA / "inputs" / "proteus_german.csv")
    assert (shot["file"], shot["status"], shot["temperature"]) == ("proteus_german.csv", "ok", 298.15)
    assert shot["diffusivity"] == shot["estimates"]["fit"]["diffusivity"] == close(50e-6, rel=0.005)
    assert [warning["code"] for warning in shot["warnings"]] == ["integral_cooling"]
    thicker = first_shot(DATA / "inputs" / "proteus_german.csv", "--thickness 4mm")
    assert thicker["diffusivity"] == close(4 * shot["diffusivity"])


def test_the_terminal_shows_one_shot_briefly_and_the_rest_on_request():
    read, brief = (part.splitlines() for part in command("analyze", CLEAN, SETUP).stdout.split("\n\n"))
    assert [line.split()[0] for line in read[2:]] == ["signal", "times", "thickness", "pulse"]
    assert len(brief) == 3 and "95 % interval" in brief[1] and "model" in brief[2]
    text = command("analyze", CLEAN, SETUP, "--details").stdout
    assert all(part in text for part in ("mm²/s", "cooling_ratio", "signal noise", "The sample cools"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--thickness 2", "lacks a unit"),
        ("--thickness 2ms", "no unit of length"),
        ("--thickness -2mm", "thickness must be"),
        ("", "give --thickness"),
        ("--shape sphere --inner-radius 3mm --outer-radius 1mm", "must exceed"),
        ("--shape sphere --inner-radius 0mm --outer-radius 1mm", "inward"),
        ("--shape disc --thickness 2mm --diameter 10mm --spot 11mm", "spot is wider"),
        ("--thickness 2mm --spot 3mm", "does not apply to a slab"),
        ("--thickness 2mm --pulse square:1ms", "no file and no shape"),
        ("--thickness 2mm --free diffusivity,colour", "'colour'"),
        ("--thickness 2mm --density 8g/cm3", "--specific-heat"),
        ("--thickness 2mm --csv nowhere/results.csv", "cannot be written"),
    ],
)
def test_a_wrong_call_gets_one_sentence(flags, cause):
    result = command("analyze", CLEAN, flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr and result.stderr.count("\n") == 1


def test_a_missing_file():
    result = command("analyze absent.csv", SETUP)
    assert result.exit_code == 2 and "absent.csv does not exist" in result.stderr


def test_an_input_is_never_overwritten(tmp_path):
    shutil.copy(CLEAN, "shot.csv")
    (tmp_path / "link.html").symlink_to("shot.csv")
    for flags in ("shot.csv --csv shot.csv", ". --csv shot.csv", "shot.csv --report link.html"):
        assert "is an input" in command("analyze", flags, SETUP).stderr
    assert (tmp_path / "shot.csv").read_bytes() == CLEAN.read_bytes()


@pytest.fixture
def folder(tmp_path):
    return analyze_mixed_folder(tmp_path)


def test_one_bad_file_stops_no_other_and_names_stay_text(folder, tmp_path):
    assert folder.exit_code == 1
    assert "\x1b" not in folder.stdout and r"\x1b[31m.csv" in folder.stdout
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["ok", "failed", "failed", "ok"]
    assert rows[0]["file"].startswith("'=1+1")
    assert float(rows[0]["diffusivity"]) == close(50e-6, rel=0.005)
    again = command("analyze . --json", SETUP)
    assert len(json.loads(again.stdout)["shots"]) == 4  # its own outputs are no shots


@pytest.mark.parametrize("one", COMMANDS, ids=lambda one: one.name)
def test_no_flag_is_declared_and_then_forgotten(one):
    """A flag with a parser goes into the settings. Any other must be read by its command."""
    # `view` leaves its outputs to `analyze`.
    files = ["analyze.py", "view/__init__.py"] if one.name == "view" else [f"{one.name}.py"]
    source = "".join(Path(sf.__file__).with_name("cli").joinpath(name).read_text("utf-8") for name in files)
    fields = {field.name for field in dataclasses.fields(sf.Settings)}
    for flag in one.flags:
        assert (flag.setting or flag.name) in fields if flag.parser else f"flags.{flag.name}" in source, (
            flag.name
        )
