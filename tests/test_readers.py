import numpy as np
import openpyxl
import pytest
from cases import DATA, close
from hypothesis import given, settings
from hypothesis import strategies as st

import shellflash_jax as sf
from shellflash_jax.readers.tables import cells
from shellflash_jax.readers.units import uncertain_quantity

TIMES = np.arange(-5, 40) * 0.25
SIGNAL = np.round(np.random.default_rng(0).normal(0, 2, len(TIMES)), 5)
ROWS = [f"{time},{value}" for time, value in zip(TIMES, SIGNAL, strict=True)]


def write(folder, name, *lines, encoding="utf-8"):
    (folder / name).write_text("\n".join(lines) + "\n", encoding)
    return folder / name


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


def test_kvant(tmp_path):
    rows = (f"{time * 1e-3:.6f} {value} 0.5" for time, value in zip(TIMES, SIGNAL, strict=True))
    (shot,) = sf.read(write(tmp_path, "any name", "474", *rows))
    assert (shot.format, shot.temperature) == ("kvant", 747.15)
    assert_curve(shot)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16"])
def test_linseis_folder_with_index_and_metadata(tmp_path, encoding):
    rows = [row.replace(",", "  \t") + "\t1.0\t2.0" * (index < 20) for index, row in enumerate(ROWS)]
    for name in ("Cu_1_7.TXT", "Cu_1_8.TXT"):
        write(tmp_path, name, "t_in_ms \tRise_in_V \tt_modell \tY_modell", *rows)
    index = [
        f"{number}\tcu 1 {number}.lf\tCu\t{100 * number}.0\t1.1\t\t0.0\tCombined" for number in (7, 8, 9)
    ]
    write(
        tmp_path,
        "a.lfr",
        "\tInterval=5",
        "Nr\tFile\tSample\tTemp in °C\tTh.Diff. in cm2/s",
        *index,
        encoding=encoding,
    )
    table = ["ID\tPulse_Width\tTemporalShape", "8\t1.8\tTrapezoidalPulse"]
    write(tmp_path, "a.met", "THICKNESS\t2.034", "pulse_width\t5", *table, encoding=encoding)
    first, second = sf.read(tmp_path)
    assert_curve(first)
    assert (first.thickness, first.temperature, first.instrument_diffusivity) == close(
        (2.034e-3, 973.15, 1.1e-4)
    )
    assert (first.pulse.centroid, second.pulse.centroid) == close((2.5e-3, 0.9e-3))
    write(tmp_path, "a.met", "THICKNESS\t2.0\x0034", encoding=encoding)
    with pytest.raises(sf.FlashError, match=r"a\.met is binary or damaged"):
        sf.read(tmp_path / "Cu_1_7.TXT")


def test_a_proteus_pulse_file_becomes_its_own_shots_pulse(tmp_path):
    for number in (1, 2):
        write(
            tmp_path,
            f"shot{number}.csv",
            f"Shot_data,{number}",
            "#Pulse_width/ms,9",
            "#Time/ms,Detector/V",
            *ROWS,
        )
    times = np.linspace(-0.2, 1.5, 171)
    diode = 0.3 + np.interp(times, [0, 0.1, 0.8], [0, 2, 0]) + np.random.default_rng(0).normal(0, 0.003, 171)
    rows = (f"{time:.3f},{value:.5f}" for time, value in zip(times, diode, strict=True))
    write(tmp_path, "diode.csv", "Shot_data,2", "Laser_pulse_data", "#Time/ms,Diode/V", *rows)
    first, second = sf.read(tmp_path)
    assert isinstance(second.pulse, sf.MeasuredPulse)
    assert (first.pulse.centroid, second.pulse.centroid) == close((4.5e-3, 0.3e-3), rel=0.005)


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


@pytest.mark.parametrize(
    "text", ["2.034mm+-0.005mm", "2.034 ± 0.005 mm", "0.2034cm +/- 5µm", "2034um+-0.245821%"]
)
def test_a_quantity_with_its_uncertainty(text):
    assert uncertain_quantity(text, "length", "--thickness") == close((2.034e-3, 5e-6), rel=1e-5)


SAMPLE = (DATA / "stored" / "sample_v1.toml").read_text()


def test_sample_file_of_version_1():
    wall, inputs = sf.read_sample(DATA / "stored" / "sample_v1.toml")
    known, unknown = wall.layers
    assert (wall.shape, wall.direction, unknown.diffusivity) == ("sphere", "outward", None)
    assert (wall.inner_radius, known.diffusivity, known.contact_resistance, unknown.thickness) == close(
        (1e-3, 91.766e-6, 2e-5, 5e-4)
    )
    assert inputs == close({"layers[0].diffusivity": 91.766e-8})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("contact_resistance", "contact_resistence", "'contact_resistence'; use contact_resistance"),
        ('diffusivity = "91.766 mm2/s +- 1%"', "", "diffusivity of layer 1 and diffusivity of layer 2"),
        ("3.9e6", "3.9e6\ndiffusivity = 1e-6", "no unknown"),
        ('"0.5 mm"', '"-0.5 mm"', "layer 2: thickness"),
        ('"0.5 mm"', '"0.5 s"', "layer 2: thickness"),
        ("format_version = 1", "format_version = 2", "format_version"),
    ],
)
def test_a_wrong_sample_file_names_the_key(tmp_path, old, new, message):
    with pytest.raises(sf.FlashError, match=message):
        sf.read_sample(write(tmp_path, "sample.toml", SAMPLE.replace(old, new)))
