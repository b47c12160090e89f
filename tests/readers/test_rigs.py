import csv
import datetime
import json
import re
import shlex
import shutil
from pathlib import Path

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
import tifffile
from cases import DATA, close, codes, command, shot, table
from PIL import Image
from scipy import io
from typer.testing import CliRunner

import shellflash_jax as sf
from shellflash_jax.cli.app import app
from shellflash_jax.readers.shots.shot import ReadOptions
from shellflash_jax.readers.shots.stacks import read_curves

RIGS = DATA / "rigs"
CASES = {
    f"{folder}/{case['case']}": case
    for folder in ("rigs", "clocks")
    for case in json.loads((DATA / folder / "cases.json").read_text())
}
TIMES, SIGNAL = np.loadtxt(RIGS / "folder_with_readme" / "shot_1.csv", delimiter=",", skiprows=1).T
SETUP, PULSE = "--thickness 2mm --pulse rectangular:1ms", sf.RectangularPulse(1e-3)


@pytest.mark.parametrize("name", CASES)
def test_each_rig(name):
    case = CASES[name]
    shutil.copytree(DATA / name, ".", dirs_exist_ok=True)
    result = CliRunner().invoke(
        app, shlex.split(case["call"]) + ["--json"] * case["call"].startswith("analyze")
    )
    if case["outcome"] == "names" or (case["outcome"] == "value_or_names" and result.exit_code):
        said = result.stderr + (
            str(json.loads(result.stdout)["shots"][0]["warnings"]) if result.stdout else ""
        )
        assert re.search(rf"(?<!\w)(?:{case['names']})\b", said)
        return
    if Path("fits.csv").exists():
        shots = list(csv.DictReader(Path("fits.csv").read_text().splitlines()))
    else:
        shots = json.loads(result.stdout)["shots"]
    damaged = case["outcome"] == "value_and_failure"
    assert (result.exit_code, [shot["status"] for shot in shots if shot["status"] != "ok"]) == (
        damaged,
        ["failed"] * damaged,
    )
    good = [float(shot["diffusivity"]) for shot in shots if shot["status"] == "ok"]
    assert len(shots) == case.get("shots", len(shots))
    assert good and good == close([1e-5] * len(good), rel=case.get("tolerance", 0.01))


def assert_curve(shot, times=TIMES, signal=SIGNAL):
    np.testing.assert_allclose([shot.curve.times, shot.curve.signal], [times, signal], atol=6e-6)


def test_a_rigol_counter_is_never_time():
    assert_curve(sf.read(RIGS / "rigol_sequence" / "NewFile1.csv", time_unit="s")[0])


@pytest.mark.parametrize(
    "edge", [5.0 * (TIMES >= 0), -3.0 * ((TIMES >= 0) & (TIMES < 0.003))], ids=["step", "falling pulse"]
)
def test_a_trigger_gives_the_flash_time_and_its_uncertainty_or_is_named(edge):
    name = table(
        "daq.csv",
        "time_s,Sync [V],Detector",
        TIMES + 0.25,
        edge + np.random.default_rng(0).normal(0, 0.01, 660),
        SIGNAL,
    )
    (shot,) = sf.read(name, trigger_column="Sync")
    assert_curve(shot)
    (result,) = sf.analyze(shot, thickness=2e-3, pulse=PULSE).shots
    assert (shot.flash_time, dict(term[:2] for term in result.budget.terms)["flash_time"]) == close(
        (0.25, 1e-3 / 3**0.5)
    )
    (unused,) = sf.analyze(name, thickness=2e-3, pulse=PULSE).shots
    assert unused.status != "ok" and "--trigger-column" in dict(unused.warnings)["unused_trigger"]


def test_a_flash_time_is_found_from_the_right_spike_or_not_at_all():
    spiked = SIGNAL + 0.4 * np.isin(np.arange(660), [8, 60, 61, 300])
    assert sf.read(table("a.csv", "time_s,V", TIMES + 1, spiked), flash_time="auto")[0].flash_time == close(
        1.0
    )
    with pytest.raises(sf.FlashError, match="no spike"):
        sf.read(table("b.csv", "time_s,V", TIMES + 1, SIGNAL), flash_time="auto")
    assert (
        len(sf.read(table("c.csv", "time_s,V", TIMES, SIGNAL + 500 * (TIMES == 0)))) == 1
    )  # and is no trigger


def test_one_signal_in_several_scalings_is_one_shot_in_a_mean():
    name = table(
        "camera.csv",
        "time_s,counts,radiance,celsius",
        TIMES,
        np.round(4000 * SIGNAL),
        (SIGNAL + 9) ** 1.1,
        np.round(20 + SIGNAL, 3),
    )
    analysis = sf.analyze(name, thickness=2e-3, pulse=PULSE, temperature=300.0)
    assert analysis.series[0].shots == ("camera.csv:counts",)
    assert analysis.series[0].budget.uncertainty == close(analysis.shots[0].uncertainty)


@pytest.mark.parametrize(
    "layout",
    ["%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f", "%m/%d/%Y %I:%M:%S.%f %p", "%Y-%m-%dT%H:%M:%S.%fZ", "cells"],
)
def test_clock_times_pass_midnight(layout):
    stamps = [
        datetime.datetime(2026, 3, 2, 23, 59, 40) + datetime.timedelta(seconds=index / 10)
        for index in range(660)
    ]
    book = openpyxl.Workbook()
    for row in [("Date", "V"), *zip(stamps, SIGNAL, strict=True)]:
        book.active.append(row)
    book.save("log.xlsx")
    Path("log.csv").write_text(
        "Date,V\n" + "".join(f"{one:{layout}},{value}\n" for one, value in zip(stamps, SIGNAL, strict=True))
    )
    assert_curve(sf.read("log.xlsx" if layout == "cells" else "log.csv")[0], np.arange(660) / 10)


def test_units_in_cells_may_change_their_prefix_but_not_be_left_out():
    rows = [f"{1e3 * time:g} ms" if time < 0.3 else f"{time:g} s" for time in TIMES]
    Path("a.txt").write_text(
        "".join(f"{time} {1e3 * value:.2f} mV\n" for time, value in zip(rows, SIGNAL, strict=True))
    )
    assert_curve(sf.read("a.txt")[0])
    Path("a.txt").write_text(Path("a.txt").read_text().replace("0.599 s", "599"))
    with pytest.raises(sf.FlashError, match="mixes units"):
        sf.read("a.txt")


def test_labview_segments_join_or_are_repeats():
    head, _, segment = (RIGS / "labview_no" / "shot.lvm").read_text().partition("Channels")
    Path("twice.lvm").write_text(f"{head}Channels{segment}\t\nChannels{segment}")
    assert [shot.name for shot in sf.read("twice.lvm")] == ["twice.lvm:#1", "twice.lvm:#2"]
    Path("long.lvm").write_text(
        f"{head}Channels{segment}\t\nChannels{segment.replace('-5.9999999999999998E-02', '0.6')}"
    )
    assert_curve(sf.read("long.lvm")[0], np.append(TIMES, TIMES + 0.66), np.tile(SIGNAL, 2))


def test_named_arrays_in_groups_rows_and_structs():
    with h5py.File("a.h5", "w") as file:
        file["run/clock/time"], file["run/signal"], file["run/gains"] = (
            1e6 * TIMES[None],
            SIGNAL[None].astype(">f8"),
            [1, 2],
        )
        file["run/clock/time"].attrs["units"] = np.bytes_("us")
    io.savemat(
        "a.mat", {"shot": {"time_ms": 1e3 * TIMES, "rise": SIGNAL, "note": "steel"}}, do_compression=True
    )
    with nptdms.TdmsWriter("a.tdms") as writer:
        clock = {"wf_increment": 1e-3, "wf_start_offset": 2.0}
        writer.write_segment(
            [
                nptdms.ChannelObject("g", name, one, clock)
                for name, one in (("t0", 1.0 * (TIMES >= 0)), ("V", SIGNAL))
            ]
        )
    for name, options in (("a.h5", {}), ("a.mat", {}), ("a.tdms", {"trigger_column": "t0"})):
        (shot,) = sf.read(name, **options)
        assert_curve(shot)


def test_stacks_from_every_source_give_the_same_pixels():
    stack = (np.arange(30 * 4 * 5).reshape(30, 4, 5) * 7 % 1000).astype(np.uint16)
    first, *others = map(Image.fromarray, stack)
    first.save("lzw.tif", save_all=True, append_images=others, compression="tiff_lzw")
    first.save("pages.tif", save_all=True, append_images=others)
    tifffile.imwrite("two.tif", np.stack([0 * stack, stack], 1), imagej=True, metadata={"axes": "TCYX"})
    np.save("fortran.npy", np.asfortranarray(stack.astype(">u2")))
    io.savemat("a.mat", {"frames": stack.transpose(1, 2, 0)})
    with h5py.File("a.h5", "w") as file, h5py.File("v73.mat", "w", userblock_size=512) as matlab:
        file.create_dataset("camera/frames", data=stack, compression="gzip")
        matlab["frames"] = stack.transpose(0, 2, 1)
        matlab["frames"].attrs["MATLAB_class"] = np.bytes_("uint16")
    for name in ("lzw.tif", "pages.tif", "two.tif", "fortran.npy", "a.mat", "a.h5", "v73.mat"):
        options = ReadOptions(interval=1e-3, column="2" if name == "two.tif" else None)
        curves = read_curves(Path(name), options, times_path=None, time_axis=None)
        assert curves.image == (4, 5)
        np.testing.assert_array_equal(curves.block(3, 18).signal, stack.reshape(30, 20).T[3:18], name)


def test_a_hidden_sheet_and_a_stray_cell_change_nothing():
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("old")):
        for row in [("time_s", "V"), *zip(TIMES, SIGNAL, strict=True)]:
            sheet.append(row)
    book["old"].sheet_state, book.active["XFD1048576"] = "hidden", 1
    book.save("shot.xlsx")
    assert_curve(sf.read("shot.xlsx")[0])


ROWS = "".join(f"{1e3 * time:.2f},{value}\n" for time, value in zip(TIMES, SIGNAL, strict=True))


def pulse_rows(width):
    return "#Time/ms,Diode/V\n" + "".join(
        f"{time / 10},{int(0 < time < 10 * width)}\n" for time in range(-10, 60)
    )


def test_proteus_layers_pulses_and_restarting_numbers():
    layers = "##Known layers\n#Material,Copper\n#Thickness_RT/mm,9\n#Thickness_T/mm,9.1\n"
    for material, width in (("Steel", 1), ("Glass", 3)):
        head = f"#Shot_data,1\n#Material,{material}\n#Thickness_RT/mm,2\n"
        Path(f"{material}.csv").write_text(f"{head}{layers}#Time/ms,Detector/V\n{ROWS}")
        Path(f"diode{width}.csv").write_text(f"{head}#Laser_pulse_data\n{pulse_rows(width)}")
    both = f"#Shot_data,2\n#Material,Both\n#Thickness_RT/mm,2\n#Time/ms,Detector/V\n{ROWS}\n"
    both += f"#Laser_pulse_data\n{pulse_rows(2)}"
    Path("both.csv").write_text(both)
    shots = {shot.material: shot for shot in sf.read(".")}
    assert {name: float(shot.pulse.centroid) for name, shot in shots.items()} == close(
        {"Steel": 5e-4, "Glass": 15e-4, "Both": 1e-3}
    )
    assert (shots["Steel"].thickness, shots["Glass"].origins["pulse"]) == (2e-3, "diode3.csv")
    assert_curve(shots["Both"])


@pytest.mark.parametrize("extra", [0, 2])
def test_kvant_with_two_or_four_columns_and_a_row_count_that_is_no_temperature(extra):
    assert sf.read(table("a.dat", "474", TIMES, *[SIGNAL] * (1 + extra)))[0].temperature == 747.15
    with pytest.raises(sf.FlashError, match="--time-unit"):
        sf.read(table("a.dat", "660", TIMES, SIGNAL, SIGNAL))


@pytest.mark.slow
def test_metadata_is_named_as_the_origin_and_a_wide_spot_lights_the_whole_face():
    table("7.csv", "time_s,V", TIMES, SIGNAL)
    Path("a.met").write_text(
        "Sample_Name\tSteel no 3\nThickness\t2\nDiameter\t9.88\nSpot_Diameter\t10\nPulse_Width\t1\n"
    )
    Path("notes.txt").write_text("Thickness 0.2\nof the graphite coat\n")
    record = json.loads(command("analyze . --rank-models --json").stdout)
    (shot,) = record["shots"]
    assert (shot["material"], shot["origins"]["thickness"], shot["diffusivity"]) == (
        "Steel no 3",
        "a.met",
        close(1e-5, rel=0.01),
    )
    assert (
        "disc" in [model["name"] for model in shot["models"]]
        and "notes.txt" in record["warnings"][0]["message"]
    )


def test_a_long_record_is_averaged_without_loss():
    times = np.linspace(-0.05, 0.6, 300_000)
    rise = np.asarray(sf.simulate(sf.FlashModel(sf.Slab(2e-3), PULSE, 1e-5, biot=0.1), times))
    curve = sf.Thermogram(times, (rise + np.random.default_rng(0).normal(0, 0.05, len(times))).astype(">f8"))
    (result,), whole = (
        sf.analyze(sf.Shot(curve=curve), thickness=2e-3, pulse=PULSE).shots,
        sf.fit(curve, sf.Slab(2e-3), PULSE),
    )
    assert "averaged" in codes(result) and len(result.used) < 6000
    assert abs(result.fit.value - whole.value) < 0.05 * whole.uncertainty
    assert result.fit.uncertainty == close(whole.uncertainty, rel=0.05)


def test_limits_are_refused_before_any_work(monkeypatch):
    np.lib.format.open_memmap("many.npy", "w+", np.uint8, (100_000_001, 10)).flush()
    assert "100,000,000" in command(f"batch many.npy --interval 1ms {SETUP}").stderr
    Path("long.csv").write_bytes(b"1,2\n" * 20_020_000)
    monkeypatch.setattr(Path, "read_bytes", None)
    with pytest.raises(sf.FlashError, match="20,000,000 rows"):
        sf.read("long.csv")


@pytest.mark.parametrize("first", ["", "n/a", "NaN"])
@pytest.mark.parametrize("date", ["", "2 Mar 2026 ", "2026-03-02T"])
def test_clock_times_count_from_the_first_row_though_its_sample_is_missing(date, first):
    rows = [f"{date}10:59:{index:02},{index / 7 if index else first}" for index in range(40)]
    Path("log.csv").write_text("\n".join(["Timestamp,Signal", *rows]))
    (shot,) = sf.read("log.csv")
    assert shot.curve.times[0] == 1 and "rows_skipped" in dict(shot.warnings)


@pytest.mark.parametrize("noise", [0.003, 0.03])
@pytest.mark.parametrize("flag", ["pulse_column", "trigger_column"])
@pytest.mark.slow
def test_a_slow_power_meter_widens_the_interval_until_it_covers(flag, noise):
    times = np.arange(-1.0, 8.0, 0.005)
    slab, pulse, lag = sf.Slab(0.02), sf.RectangularPulse(0.3), 0.18
    rise = shot(slab, pulse, 90e-6, times=times, biot=0.05, noise=noise).signal
    meter = np.expm1(np.clip(times, 0, 0.3) / lag) * np.exp(-np.maximum(times, 0) / lag)
    meter += np.random.default_rng(1).normal(0, 0.002, len(times))
    name = table("daq.csv", "time_s,Meter,Detector", times + 2, meter, rise)
    stated = {"pulse": pulse} if flag == "trigger_column" else {}
    for effects in ("none", "all"):
        (result,) = sf.analyze(name, thickness=0.02, effects=effects, **{flag: "Meter"}, **stated).shots
        low, high = result.budget.interval
        assert low < 90e-6 < high or (effects == "all" and result.status == "suspect")
        assert result.budget.terms[0].name == "flash_time"
