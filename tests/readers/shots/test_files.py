import os

import numpy as np
import openpyxl
import pytest
from cases import DATA, close, write
from hypothesis import given, settings
from hypothesis import strategies as st

import shellflash_jax as sf
from shellflash_jax.readers.tables import cells

TIMES = np.arange(-5, 40) * 0.25
SIGNAL = np.round(np.random.default_rng(0).normal(0, 2, len(TIMES)), 5)
ROWS = [f"{time},{value}" for time, value in zip(TIMES, SIGNAL, strict=True)]


def assert_curve(shot, signal=SIGNAL):
    np.testing.assert_allclose(shot.curve.times, TIMES * 1e-3, rtol=1e-12)
    np.testing.assert_allclose(shot.curve.signal, signal, rtol=1e-12)


@settings(max_examples=200)
@given(
    marks=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("   ", "."), (" ", ",")]
    ),
    heading=st.sampled_from(
        [("t/ms", 1), ("Time [ms]", 1), ("Zeit (µs)", 1e3), ("t_in_ms", 1), ("time_s", 1e-3)]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    number=st.sampled_from(["{:.8f}", "{:.9e}", "{:.9E}"]),
    title=st.sampled_from([[], ["Probe 7 bei 25 °C", ""], ["# made 2024", "# run 3 4"]]),
    footer=st.sampled_from([[], ["", "End of data"], ["# 45 rows"]]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    gaps=st.sets(st.integers(1, 44), max_size=3),
    shout=st.booleans(),
)
def test_a_table_reads_back(
    tmp_path_factory, marks, heading, encoding, number, title, footer, newline, gaps, shout
):
    (separator, decimal), (name, scale) = marks, heading
    rows = [
        separator.join(number.format(cell).replace(".", decimal) for cell in row)
        for row in zip(TIMES * scale, SIGNAL, strict=True)
    ]
    for gap in gaps:
        rows.insert(gap, separator)
    header = separator.join([name.upper() if shout and name.isascii() else name, "Signal"])
    path = tmp_path_factory.mktemp("table") / "shot.txt"
    path.write_bytes(newline.join([*title, header, *rows, *footer]).encode(encoding))
    (shot,) = sf.read(path)
    assert_curve(shot)
    assert not shot.warnings


@pytest.mark.parametrize("path", sorted((DATA / "inputs").iterdir()), ids=lambda path: path.name)
def test_one_shot_saved_eight_ways(path):
    (shot,), clean = sf.read(path), np.loadtxt(DATA / "inputs" / "clean.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose([shot.curve.times, shot.curve.signal], clean.T, atol=1e-5)
    if path.name.startswith("proteus"):
        assert (shot.thickness, shot.diameter, shot.temperature, shot.pulse.width) == close(
            (2e-3, 12.7e-3, 298.15, 6e-4)
        )
        assert shot.material == "Copper Cx1"


def test_workbooks_and_arrays(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["A title"],
        [],
        [None, "Time [ms]", "Signal"],
        *([None, *row] for row in zip(TIMES, SIGNAL, strict=True)),
    ):
        book.active.append(row)
    book.save(tmp_path / "shot.xlsx")
    np.savez(tmp_path / "shot.npz", time_ms=TIMES, signal=SIGNAL)
    np.save(tmp_path / "shot.npy", np.c_[TIMES, SIGNAL])
    for name, unit in (("shot.xlsx", None), ("shot.npz", None), ("shot.npy", "ms")):
        assert_curve(sf.read(tmp_path / name, time_unit=unit)[0])


def test_a_wide_table_gives_a_shot_for_each_column(tmp_path):
    path = write(
        tmp_path,
        "wide.csv",
        "t/ms,a,b",
        *(f"{row},{-value}" for row, value in zip(ROWS, SIGNAL, strict=True)),
    )
    assert [shot.name for shot in sf.read(path)] == ["wide.csv:a", "wide.csv:b"]
    assert_curve(sf.read(path, column="b")[0], -SIGNAL)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["time,signal", *ROWS], "shot.csv, line 1: .*--time-unit"),
        (["t/ms;signal", *(f"{1 + row},250;2,500" for row in range(20))], "shot.csv, line 2: .*--decimal"),
        (["t/ms,signal", *ROWS[:9], "1.0,inf", *ROWS[10:]], "line 11: 'inf' is not a finite number"),
        (["t/ms,signal", *ROWS[:9], "1.0,0.3x", *ROWS[10:]], "line 11: '0.3x'"),
        (["t/ms,signal", "n/a,0.3", *ROWS], "line 2: 'n/a'"),
        (["t/ms,signal", *ROWS[:9], *ROWS[8:]], "line 11: the times do not increase"),
        (["t/ms,signal", *(row.replace(".", ",") for row in ROWS)], "semicolons"),
        (["t/ms,signal"], "no table of numbers"),
        (["\0\1\2binary"], "binary"),
    ],
)
def test_an_unclear_file_is_refused_with_its_line(tmp_path, lines, message):
    with pytest.raises(sf.FlashError, match=message):
        sf.read(write(tmp_path, "shot.csv", *lines))


@pytest.mark.parametrize("row", [0, 9, 44])
@pytest.mark.parametrize("damaged", ["1.0,", ",0.3", "1.0,NaN", "1.0,#N/A"])
def test_a_row_is_never_dropped_silently(tmp_path, row, damaged):
    (shot,) = sf.read(write(tmp_path, "shot.csv", "t/ms,signal", *ROWS[:row], damaged, *ROWS[row + 1 :]))
    assert len(shot.curve.times) == len(ROWS) - 1
    assert f"line {row + 2}" in shot.warnings[0].message


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(cells.MAX_TEXT_BYTES + 1)
    with pytest.raises(sf.FlashError, match="above the limit"):
        sf.read(tmp_path / "huge.csv")


def test_a_folder_is_listed_anew_though_its_time_stamp_stays(tmp_path):
    """A network drive's clock can be two seconds coarse."""
    write(tmp_path, "1.csv", "t/ms,signal", *ROWS)
    write(tmp_path, "list.csv", "file,time/s,gain", "1,1,1")
    stamp = tmp_path.stat()
    assert len(sf.read(tmp_path)) == 1
    for number in range(2, 21):
        write(tmp_path, f"{number}.csv", "t/ms,signal", *ROWS)
    rows = [f"{number},{number},{number**2}" for number in range(1, 21)]
    write(tmp_path, "list.csv", "file,time/s,gain", *rows)
    os.utime(tmp_path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert [shot.file for shot in sf.read(tmp_path)] == [f"{number}.csv" for number in range(1, 21)]


def test_a_rise_within_three_samples_may_be_a_trigger_or_a_shot(tmp_path):
    rise = [0] * 5 + [0.4, 0.8] + [1] * 20
    rows = [f"{time},{value}" for time, value in enumerate(rise, -4)]
    with pytest.raises(sf.FlashError, match=r"is a trigger.*sample faster"):
        sf.read(write(tmp_path, "shot.csv", "t/ms,signal", *rows))


def test_a_quick_rise_that_overshoots_for_long_is_a_shot_and_one_that_rings_is_a_trigger(tmp_path):
    times = np.arange(-20, 2000)
    after = np.maximum(times, 0)
    # The series for a probe at a third of a slab's thickness, with L²/α = 250 ms.
    order = np.pi * np.arange(1, 100)
    probe = (times > 0) * (1 + 2 * np.exp(-np.outer(after, order**2) / 250) @ np.cos(order / 3))
    probe += 0.02 * np.random.default_rng(0).standard_normal(len(times))
    ringing = (times > 0) * (1 + 0.3 * (-0.8) ** after)
    rows = [",".join(map(str, row)) for row in zip(times, probe, ringing, strict=True)]
    (shot,) = sf.read(write(tmp_path, "shot.csv", "t/ms,first,second", *rows))
    assert np.array_equal(shot.curve.signal, probe)
    assert [notice.code for notice in shot.warnings] == ["trigger_channel"]
