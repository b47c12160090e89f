"""What each release offered is still there, and what it stored still opens."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from cases import DATA, PULSE, SLAB, close, command, shot
from public_surface import surface
from released_analysis import released_analysis

import shellflash_jax as sf
from shellflash_jax.report.spreadsheet import as_workbook

STORED = DATA / "stored"
SECOND = STORED / "release_0.2.0"
THIRD = STORED / "release_0.3.0"
FOURTH = STORED / "release_0.4.0"
SURFACES = {
    "0.1.0": json.loads((STORED / "surface_v1.json").read_text()),
    "0.2.0": json.loads((SECOND / "surface.json").read_text()),
    "0.3.0": json.loads((THIRD / "surface.json").read_text()),
    "0.4.0": json.loads((FOURTH / "surface.json").read_text()),
}
NOW = surface()


def each(part):
    return [(release, name) for release, released in SURFACES.items() for name in released[part]]


@pytest.mark.parametrize(("release", "name"), each("python"))
def test_names_arguments_and_attributes(release, name):
    old, new = SURFACES[release]["python"][name], NOW["python"][name]
    assert set(old.get("attributes", ())) <= set(new.get("attributes", ()))
    assert old.get("members", {}).items() <= new.get("members", {}).items()
    before = old.get("arguments", [])
    # An argument that was required may have gained a default.
    required = {name for name, _, default in before if default == "required"}
    after = [[*one[:2], "required"] if one[0] in required else one for one in new.get("arguments", [])]
    positional = [argument for argument in before if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert after[: len(positional)] == positional
    # No caller can see the name of *args or **options.
    assert [one for one in before if one not in after and "VAR_" not in one[1]] == []
    assert {one[1] for one in before if "VAR_" in one[1]} <= {one[1] for one in after}
    added = [argument for argument in after if argument not in before and "VAR_" not in argument[1]]
    assert [argument for argument in added if argument[2] == "required"] == []


@pytest.mark.parametrize(("release", "name"), each("flags"))
def test_flags(release, name):
    assert set(SURFACES[release]["flags"][name]) <= set(NOW["flags"][name])


def key_paths(record, path=()):
    if isinstance(record, dict):
        return {path}.union(*(key_paths(value, (*path, key)) for key, value in record.items()))
    return {path}.union(*(key_paths(item, path) for item in record)) if isinstance(record, list) else {path}


def lost_keys(analysis, stored, folder):
    sf.write_json(analysis, folder / "results.json")
    new, old = (key_paths(json.loads(path.read_text())) for path in (folder / "results.json", stored))
    return old - new


def test_json_keys_of_the_first_release(tmp_path):
    analysis = sf.analyze(DATA / "inputs" / "proteus_english.csv", density=8960.0, specific_heat=385.0)
    assert lost_keys(analysis, STORED / "results_v1.json", tmp_path) == set()


def heading(path):
    return next(csv.reader(path.read_text("utf-8").splitlines()))


def headings_by_sheet(path):
    return {sheet.title: [cell.value for cell in sheet[1]] for sheet in openpyxl.load_workbook(path)}


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_json_keys_and_csv_columns_of_later_releases(tmp_path):
    analysis = released_analysis()
    for release in (SECOND, THIRD, FOURTH):
        assert lost_keys(analysis, release / "results.json", tmp_path) == set()
    tables = {release / "results.csv": "shots" for release in (SECOND, THIRD, FOURTH)}
    tables |= {release / "means.csv": "series" for release in (THIRD, FOURTH)}
    for stored, rows in tables.items():
        sf.write_csv(analysis, tmp_path / "new.csv", of=rows)
        old = heading(stored)
        assert heading(tmp_path / "new.csv")[: len(old)] == old

    (tmp_path / "new.xlsx").write_bytes(as_workbook(analysis))
    new, old = (headings_by_sheet(path) for path in (tmp_path / "new.xlsx", FOURTH / "results.xlsx"))
    assert {sheet: new[sheet][: len(columns)] for sheet, columns in old.items()} == old


def test_the_json_of_a_fit_keeps_its_columns_in_order(tmp_path):
    sf.write_json(sf.fit(shot(biot=0.1, noise=0.01), SLAB, PULSE), tmp_path / "fit.json")
    new, old = (json.loads(path.read_text()) for path in (tmp_path / "fit.json", FOURTH / "fit.json"))
    assert old.keys() <= new.keys()
    assert list(new["columns"])[: len(old["columns"])] == list(old["columns"])


@pytest.mark.slow
@pytest.mark.parametrize("release", [SECOND, THIRD, FOURTH], ids=["0.2.0", "0.3.0", "0.4.0"])
def test_a_released_batch_resumes_and_keeps_its_arrays(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    call = (
        "batch stack.npy --shape disc --thickness 2mm --diameter 10mm --pulse exponential:0.2ms "
        "--interval 4ms --flash-time 50ms"
    )
    assert command(call).exit_code == 0
    assert Path("stack-results.csv").read_bytes() == (release / "stack-results.csv").read_bytes()
    assert command(call, "--output new.npz").exit_code == 0
    with np.load("new.npz") as new, np.load("stack-results.npz") as old:
        assert {name: new[name].shape for name in old} == {name: old[name].shape for name in old}
        assert new["diffusivity"].ravel() == close(old["diffusivity"].ravel(), rel=1e-3)


def test_an_instrument_file_with_a_high_pass_and_a_curvature(tmp_path):
    rig = sf.read_instrument(SECOND / "instrument.toml")
    assert rig.values["highpass_time"] == close(1.07, rel=0.01)
    assert rig.deviation("highpass_time") == close(0.39, rel=0.02)
    assert set(rig.limits) == {"shift", "slow_share"}
    sf.write_instrument(rig, tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text("utf-8") == (SECOND / "instrument.toml").read_text("utf-8")


def test_an_instrument_file_of_the_third_release(tmp_path):
    rig = sf.read_instrument(THIRD / "instrument.toml")
    assert rig.values["response_time"] == close(2.988e-3, rel=1e-3)
    assert rig.deviation("response_time") == close(1.46e-4, rel=0.01)
    sf.write_instrument(rig, tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text("utf-8") == (THIRD / "instrument.toml").read_text("utf-8")


def test_an_instrument_file_that_names_its_detector(tmp_path):
    rig = sf.read_instrument(FOURTH / "instrument.toml")
    assert rig.detector == "infrared"
    assert rig.values["response_time"] == close(4.963e-3, rel=1e-3)
    sf.write_instrument(rig, tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text("utf-8") == (FOURTH / "instrument.toml").read_text("utf-8")
