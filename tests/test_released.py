"""What release 0.1.0 offered is still there."""

import json

import pytest
from cases import DATA
from public_surface import surface

import shellflash_jax as sf

RELEASED = json.loads((DATA / "stored" / "surface_v1.json").read_text())
NOW = surface()


@pytest.mark.parametrize("name", RELEASED["python"])
def test_names_arguments_and_attributes(name):
    old, new = RELEASED["python"][name], NOW["python"][name]
    assert set(old.get("attributes", ())) <= set(new.get("attributes", ()))
    assert old.get("members", {}).items() <= new.get("members", {}).items()
    before, after = old.get("arguments", []), new.get("arguments", [])
    positional = [argument for argument in before if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert after[: len(positional)] == positional
    assert [argument for argument in before if argument not in after] == []
    added = [argument for argument in after if argument not in before and "VAR_" not in argument[1]]
    assert [argument for argument in added if argument[2] == "required"] == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command):
    assert set(RELEASED["flags"][command]) <= set(NOW["flags"][command])


def key_paths(record, path=()):
    if isinstance(record, dict):
        return {path}.union(*(key_paths(value, (*path, key)) for key, value in record.items()))
    return {path}.union(*(key_paths(item, path) for item in record)) if isinstance(record, list) else {path}


def test_json_keys(tmp_path):
    analysis = sf.analyze(DATA / "inputs" / "proteus_english.csv", density=8960.0, specific_heat=385.0)
    sf.write_json(analysis, tmp_path / "results.json")
    new, old = (
        key_paths(json.loads(path.read_text()))
        for path in (tmp_path / "results.json", DATA / "stored" / "results_v1.json")
    )
    assert old - new == set()
