import numpy as np
import pytest
from cases import close, write

import shellflash_jax as sf

TIMES = np.arange(-5, 40) * 0.25
SIGNAL = np.round(np.random.default_rng(0).normal(0, 2, len(TIMES)), 5)
ROWS = [f"{time},{value}" for time, value in zip(TIMES, SIGNAL, strict=True)]


def assert_curve(shot, signal=SIGNAL):
    np.testing.assert_allclose(shot.curve.times, TIMES * 1e-3, rtol=1e-12)
    np.testing.assert_allclose(shot.curve.signal, signal, rtol=1e-12)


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
