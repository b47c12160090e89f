"""Decisions reach their shots and no others, and the list that holds them gives the same numbers."""

import csv
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from cases import DATA, close, codes, command, table
from lab_folder import PULSE, curve, reviewing, save_shots
from viewing import json_of

import shellflash_jax as sf
from shellflash_jax.analysis import analyze
from shellflash_jax.cli.view.curves import thinned

WINDOW = "-20ms,500ms"
# Of 600 samples from -80 ms to 800 ms.
IN_WINDOW = 354


def used(record):
    return [shot["samples_used"] for shot in record["shots"]]


@pytest.fixture
def two_samples():
    save_shots("shots/a.csv", "shots/b.csv", "shots/c.csv")
    Path("list.csv").write_text("file,sample,thickness_mm\na.csv,one,2\nb.csv,one,2\nc.csv,two,2\n")


@pytest.fixture
def work(monkeypatch):
    """The names of the shots that were read and examined, and the sizes of the groups that were concluded."""
    done = []

    def noted(function, words):
        def noting(*arguments, **options):
            done.append(words(*arguments))
            return function(*arguments, **options)

        return noting

    monkeypatch.setattr(analyze, "examine", noted(analyze.examine, lambda number, shot, settings: shot.name))
    monkeypatch.setattr(analyze, "conclude", noted(analyze.conclude, lambda group: len(group.shots)))
    reading = noted(analyze.shots_in, lambda path, options: path)
    monkeypatch.setattr("shellflash_jax.cli.view.memory.shots_in", reading)
    return done


def test_only_what_changed_is_computed_again(two_samples, work):
    with reviewing("shots", shots=Path("list.csv")) as desk:
        work.clear()
        desk.decide(["a.csv"], "window", WINDOW)
        assert work == ["a.csv", 2]
        desk.decide(["b.csv"], "use", "reject")
        desk.decide(["c.csv"], "opaque", "yes")
        assert work[2:] == ["b.csv", 2, "c.csv", 1]
        record = desk.record()
    assert used(record) == [IN_WINDOW, 600, 600]
    assert record["series"][0]["left_out"] == ["b.csv"]


def test_the_open_shots_repeats_come_first(two_samples):
    with reviewing("shots", shots=Path("list.csv")) as desk:
        review = desk.review
        seen = []

        def note():
            state = review.state
            seen.append([(review.is_current(state, one), one.result.used.sum()) for one in state.shots[1:]])

        review.listeners.add(note)
        desk.decide(["c.csv", "a.csv", "b.csv"], "window", WINDOW)
        old, new = (False, 600), (True, IN_WINDOW)
        assert seen == [[old, old], [old, new], [new, new]]


def test_a_decision_that_overtakes_another_loses_neither(two_samples):
    with reviewing("shots", shots=Path("list.csv")) as desk:
        shots = desk.review.state.shots
        desk.review.decide(shots, "window", WINDOW, shots[0])
        desk.review.decide(shots[2:], "window", "", shots[2])
        desk.review.save("certificate")
        desk.wait()
        assert desk.review.news == f"Saved {Path('certificate.html').absolute()}."
        desk.review.tell()
        assert used(desk.record()) == [IN_WINDOW, IN_WINDOW, 600]


def test_a_flag_moves_into_the_list_when_a_decision_departs_from_it():
    save_shots("a.csv", "b.csv", "c.csv")
    with reviewing(".", thickness="2mm", window=WINDOW, reject=["b.csv", "c.csv"], opaque=True) as desk:
        desk.decide(["a.csv"], "window", "")
        desk.decide(["b.csv"], "use", "")
        record = desk.record()
        typed = desk.review.call.as_typed
    assert used(record) == [600, IN_WINDOW, IN_WINDOW]
    assert record["series"][0]["left_out"] == ["c.csv"]
    assert ["--window" in typed, "--reject" in typed, "--opaque" in typed] == [False, False, True]


def a_german_list():
    lines = ["Messreihe 7", "Datei;Probe;Dicke;cp;Dichte;Bemerkung", ";;mm;J/kg/K;g/cm3;"]
    lines += [f'{name}.csv;Stahl;2,0;cp.tbl+-2%;7,9;"=1+1; Öl"' for name in "ab"]
    Path("shots/list.csv").write_text("\n".join([*lines, "Summe;;4,0"]), "cp1252")
    return Path("shots/list.csv")


def a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["file", "sample", "L (mm)", "cp", "rho (g/cm3)", "Bemerkung", "use"])
    for name in ("a.csv", "b.csv"):
        book.active.append([name, "Stahl", "2,0", "cp.tbl+-2%", 7.9, "=1+1; Öl", "yes"])
        book.active.cell(book.active.max_row, 6).data_type = "s"
    book.save("shots/list.xlsx")
    return Path("shots/list.xlsx")


@pytest.mark.parametrize("make", [a_german_list, a_workbook])
def test_a_users_list_stays_and_its_copy_says_the_same(make):
    save_shots("shots/a.csv", "shots/b.csv")
    Path("shots/cp.tbl").write_text("200 500\n400 500\n")
    path = make()
    brought = path.read_bytes()
    with reviewing("shots", shots=path, temperature="25C") as desk:
        before = desk.record()
        desk.decide(["a.csv"], "use", "reject")
        desk.decide(["a.csv"], "use", "")
        after = desk.record()
    assert path.read_bytes() == brought
    assert after["series"] == before["series"]
    assert after["series"][0]["conductivity"]["value"] == close(1e-5 * 7900 * 500, rel=0.01)
    assert [shot["notes"] for shot in after["shots"]] == [{"Bemerkung": "=1+1; Öl"}] * 2
    assert "rows_without_file" not in str(after["warnings"])


def test_a_column_is_decided_on_and_its_file_is_read_as_before():
    first, second = curve(0), curve(1)
    smoothed = np.convolve(np.pad(first.signal, 3, "edge"), np.ones(7) / 7, "valid")
    table("wide.csv", "time_s,V 1,V 2,V 3", first.times, first.signal, second.signal, smoothed)
    Path("list.csv").write_text("file,thickness_mm\nwide,2\n")
    with reviewing("wide.csv", shots=Path("list.csv")) as desk:
        desk.decide(["wide.csv:V 2"], "window", WINDOW)
        desk.decide(["wide.csv:V 2"], "detector", "infrared")
        record = desk.record()
        assert "no_measurement" in codes(desk.seen("wide.csv:V 3").result)
    assert used(record)[:2] == [600, IN_WINDOW]


def test_a_column_that_has_its_own_row_keeps_it():
    table("wide.csv", "time_s,A,B", curve(0).times, curve(0).signal, curve(1).signal)
    Path("list.csv").write_text("file,column,thickness_mm\nwide.csv,A,2\nwide.csv,B,4\n")
    with reviewing("wide.csv", shots=Path("list.csv")) as desk:
        desk.decide(["wide.csv:B"], "window", WINDOW)
        record = desk.record()
    assert used(record) == [600, IN_WINDOW]
    assert [shot["thickness"] for shot in record["shots"]] == close([2e-3, 4e-3])


def test_any_name_has_a_row_that_no_spreadsheet_evaluates():
    names = [
        "=1+1.csv",
        'a,"b";-c.csv',
        "\x1b[31m\n.csv",
        "１–２ .csv",
        "# 1.csv",
        "x/same.csv",
        "y/same.csv",
    ]
    save_shots(*names)
    with reviewing(*names, thickness="2mm", effects="none") as desk:
        desk.decide(names[:-1], "window", WINDOW)
        assert used(desk.record()) == [IN_WINDOW] * 6 + [600]
    with Path("decisions.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [cell for row in csv.reader(file) for cell in row if cell.startswith(tuple("=+-@"))] == []


def test_a_decision_that_cannot_reach_its_shot_is_refused():
    save_shots("a.csv", "A.csv")
    if Path("a.csv").samefile("A.csv"):
        pytest.skip("the file system ignores case")
    with reviewing(".", thickness="2mm", effects="none") as desk:
        desk.decide(["a.csv"], "use", "reject")
        assert desk.review.news.startswith("The decision was not taken.")
        assert "--shots" not in desk.review.call.as_typed
    assert not Path("decisions.csv").exists()


def test_a_references_shot_is_decided_on_too():
    save_shots("a.csv", "known/1.csv", "known/2.csv")
    known = {"reference_thickness": "2mm", "reference_density": "3g/cm3", "reference_specific_heat": "1J/g/K"}
    with reviewing(
        "a.csv", thickness="2mm", density="6g/cm3", reference=[Path("known")], window=WINDOW, **known
    ) as desk:
        before = desk.record()["shots"][0]["specific_heat"]["value"]
        desk.decide(["2.csv"], "use", "reject")
        after = desk.record()["shots"][0]["specific_heat"]["value"]
        desk.decide(["a.csv"], "window", "")
        assert desk.seen("1.csv").result.used.sum() == 600
    assert after != before and after == close(500, rel=0.01)


def test_files_that_change_or_come_meanwhile_are_followed():
    save_shots("b.csv", "c.csv")
    with reviewing(".", thickness="2mm", effects="none") as desk:
        save_shots("b.csv", diffusivity=2e-5)
        desk.decide(["c.csv"], "use", "reject")
        assert desk.seen("b.csv").result.diffusivity == close(2e-5, rel=0.01)
        save_shots("a.csv", diffusivity=2e-5, first_seed=5)
        desk.decide(["c.csv"], "use", "")
        values = [shot["diffusivity"] for shot in desk.record()["shots"]]
    assert values == close([2e-5, 2e-5, 1e-5], rel=0.01)


def test_earlier_decisions_stay_and_can_be_taken_up():
    save_shots("a.csv", "b.csv")
    shutil.copy(DATA / "stored" / "decisions_v1.csv", "decisions.csv")
    with reviewing(".", thickness="2mm") as desk:
        assert "give --shots decisions.csv" in desk.review.news
        desk.review.tell()
        assert used(desk.record()) == [600, 600]
    with reviewing(".", thickness="2mm", shots=Path("decisions.csv")) as desk:
        desk.decide(["b.csv"], "uniform", "yes")
        record = desk.record()
        assert desk.review.decisions.path == Path("decisions-2.csv")
    assert (used(record), record["series"][0]["left_out"]) == ([IN_WINDOW, 600], ["b.csv"])
    assert Path("decisions.csv").read_bytes() == (DATA / "stored" / "decisions_v1.csv").read_bytes()


def test_a_list_from_a_later_version_is_refused():
    save_shots("a.csv")
    Path("list.csv").write_text("format_version,file,use\n2,a.csv,no\n")
    assert "upgrade Shellflash" in command("analyze a.csv --thickness 2mm --shots list.csv").stderr


def test_a_shots_row_cannot_change_how_its_file_is_read():
    table("wide.csv", "time_s,A,B", curve(0).times, curve(0).signal, curve(1).signal)
    Path("list.csv").write_text("file,time_unit\nwide.csv:B,ms\n")
    assert "in a row for wide.csv" in command("analyze wide.csv --thickness 2mm --shots list.csv").stderr


def test_a_list_among_its_shots_is_no_shot():
    save_shots("1.csv")
    for number in range(2, 13):
        Path(f"{number}.png").touch()
    rows = [f"{number},{number / 10},{number**2}" for number in range(1, 13)]
    Path("list.csv").write_text("\n".join(["file,time (s),T (C)", *rows]))
    record = json_of(f"shellflash analyze . --thickness 2mm --pulse {PULSE} --effects none")
    assert [shot["file"] for shot in record["shots"]] == ["1.csv"]


@pytest.mark.parametrize("flags", [{}, {"loss": "huber"}, {"hum": "50Hz", "window": WINDOW}], ids=str)
def test_the_sensitivity_is_that_of_fitting_again(flags):
    one = curve(0)
    table("a.csv", "time_s,V", one.times, one.signal)
    with reviewing("a.csv", thickness="2mm", **flags) as desk:
        slopes = desk.review.sensitivity_of(desk.seen("a.csv"), lambda: True).result()
        settings = desk.review.call.settings
    bump = 3e-4 * np.exp(-(((one.times - 0.05) / 0.02) ** 2))
    options = {name: getattr(settings, name) for name in ("pulse", "thickness", "loss", "hum", "window")}
    shots = [sf.Shot(curve=sf.Thermogram(one.times, one.signal + sign * bump)) for sign in (1, -1)]
    above, below = (result.fit.value for result in sf.analyze(shots, effects="none", **options).shots)
    assert slopes @ bump == close((above - below) / 2, rel=0.03 if "loss" in flags else 0.005)


def test_a_million_samples_are_thinned_without_losing_a_spike():
    times = np.arange(1e6)
    values = np.random.default_rng(0).normal(size=len(times))
    values[[123_456, 999_998]] = 50, -50
    whole = thinned(times, values, 0, 1e6)
    assert len(whole) < 3000 and {123_456, 999_998} <= set(whole)
    zoomed = thinned(times, values, 500_000, 501_000)
    assert len(zoomed) < 3000 and {123_456, *range(500_000, 501_001)} <= set(zoomed)
