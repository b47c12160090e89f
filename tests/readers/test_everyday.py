"""Lists, films and scope files as people save them. Every simulated shot has 10 mm²/s."""

import csv
import functools
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from cases import DATA, close
from typer.testing import CliRunner

from shellflash_jax.cli.app import app

CASES = {
    case["case"]: case | {"folder": DATA / group / case["case"]}
    for group in ("everyday", "columns")
    for case in json.loads((DATA / group / "cases.json").read_text("utf-8"))
}
# These cases allow a value or a message. Any value would rest on a guess.
NAMED = ("film_in_one_table_analyzed", "film_time_last", "logger_unix_clock", "list_several_readings")
NAMED += ("list_room_temperature", "list_in_east_asian_encoding", "list_gain_by_another_name")
NAMED += ("list_unread_column_differs", "table_in_celsius_unsaid")


def marked(name):
    return pytest.param(name, marks=[pytest.mark.slow] if name.startswith(("film", "heat")) else [])


def run(name):
    shutil.copytree(CASES[name]["folder"], ".", dirs_exist_ok=True)
    call = CASES[name]["call"]
    return CliRunner().invoke(app, shlex.split(call) + ["--json"] * call.startswith("analyze"))


def said(result):
    if not result.stdout.startswith("{"):
        return result.stderr + result.stdout
    record = json.loads(result.stdout)
    warnings = [notice for one in (record, *record["shots"], *record["series"]) for notice in one["warnings"]]
    return str([notice for notice in warnings if notice["code"] != "unused_columns"])


@pytest.mark.parametrize("name", [marked(name) for name in CASES])
def test_each_case(name):
    case = CASES[name]
    result = run(name)
    if case["outcome"] == "names" or name in NAMED:
        assert re.search(case["names"], said(result))
        if case["case"] == "output_is_a_shot":
            assert Path("b.csv").read_bytes() == (case["folder"] / "b.csv").read_bytes()
        elif "ok" in case:
            assert [shot["status"] for shot in json.loads(result.stdout)["shots"]].count("ok") == case["ok"]
        return
    assert result.exit_code == 0, said(result)
    assert not re.search(case.get("unsaid", "(?!)"), said(result))
    if case["outcome"] == "means":
        means = [mean for mean in json.loads(result.stdout)["series"] if mean["status"] == "ok"]
        assert [mean["diffusivity"] for mean in means] == close(case["truths"], rel=0.01)
        assert [len(mean["shots"]) for mean in means] == [1] * len(means)
        return
    if Path("fits.csv").exists():
        shots = list(csv.DictReader(Path("fits.csv").read_text().splitlines()))
    else:
        record = json.loads(result.stdout)
        shots = record["shots"]
        assert len(record["series"]) == case.get("means", len(record["series"]))
    assert len(shots) == case.get("shots", len(shots))
    assert {shot["status"] for shot in shots} == {"ok"}
    found = [float(shot["diffusivity"]) for shot in shots]
    assert found == close([1e-5] * len(shots), rel=case.get("tolerance", 0.01))
    for key, expected in case.get("fields", {}).items():
        found = [functools.reduce(dict.get, key.split("."), shot) for shot in shots]
        expected = expected if isinstance(expected, list) else [expected] * len(shots)
        is_text = isinstance(expected[0], str)
        assert found == (expected if is_text else close(expected, rel=case.get("field_tolerance", 0.01)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heat_one_odd_reference", "heat_one_odd_repeat"])
def test_a_shot_at_twice_the_gain_stays_out_of_the_specific_heat(name):
    (mean,) = json.loads(run(name).stdout)["series"]
    assert mean["specific_heat"]["value"] == close(500, rel=0.01)
