import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from cases import DATA, MEASURED, close, needs_measured, table

import shellflash_jax as sf
from shellflash_jax.analysis.films import Frames, frozen_frames
from shellflash_jax.readers.formats.oscilloscopes import load_oscilloscope
from shellflash_jax.readers.shots.shot import ReadOptions
from shellflash_jax.readers.shots.stacks import read_curves
from shellflash_jax.readers.units import quantity

KEPT = np.delete(np.arange(30), [7, 8, 20])


def curves_of(name, **options):
    return read_curves(Path(name), ReadOptions(**options), times_path=None, time_axis=None)


def test_frames_keep_their_own_times_past_midnight_and_through_gaps_in_their_names():
    Path("film").mkdir()
    for frame in KEPT:
        clock = f"23:59:59.{900 + 20 * frame}" if frame < 5 else f"00:00:00.{20 * frame - 100:03}"
        Path(f"film/a{frame}.txt").write_text(
            f"[Settings]\nParams.Rec.Time={clock}\n\n[Data]\n{frame},5;1,5\n2,5;3,5\n"
        )
    curves = curves_of("film")
    assert curves.times == close(0.02 * KEPT) and curves.block(0, 1).signal[0] == close(KEPT + 0.5)
    assert "3 frame(s) are missing" in curves.notices[0].message
    assert curves_of("film", interval=0.021).times == close(0.021 * KEPT)


def test_a_table_of_frames_with_gaps():
    Path("box.csv").write_text("Bx1\n" + "".join(f"\nFrame {at + 1};{at},5;1,5;\n;2,5;3,5;\n" for at in KEPT))
    curves = curves_of("box.csv", interval=0.01)
    assert curves.image == (2, 2) and curves.times == close(0.01 * KEPT)
    assert curves.block(0, 4).signal[:, 9] == close([11.5, 1.5, 2.5, 3.5])


@pytest.mark.parametrize("metadata", [None, {}])
def test_pages_keep_their_order_however_they_are_packed(metadata):
    with tifffile.TiffWriter("film.tif") as file:
        for frame in range(24):
            packing = "zlib" if frame % 5 == 3 else None
            file.write(np.full((4, 5), frame, np.uint16), compression=packing, metadata=metadata)
    assert curves_of("film.tif", interval=0.01).block(0, 1).signal[0].tolist() == list(range(24))


@pytest.mark.parametrize(("metadata", "block"), [(None, ()), ({}, ()), ({}, (2,))])
def test_a_film_that_was_saved_as_it_came_is_read_in_one_pass(metadata, block, monkeypatch):
    frames = np.arange(24, dtype=np.uint16)[:, None, None] * np.ones((1, 6, 5), np.uint16)
    with tifffile.TiffWriter("film.tif") as file:
        for part in frames.reshape(-1, *block, 6, 5):
            file.write(part, metadata=metadata)
    monkeypatch.setattr(
        tifffile.TiffFile, "series", property(lambda _: pytest.fail("It compares all pairs."))
    )
    assert curves_of("film.tif", interval=0.01).block(0, 1).signal[0].tolist() == list(range(24))


def test_frozen_frames_are_named_but_not_coarse_counts():
    signals = np.random.default_rng(0).normal(0, 3, (40, 100)).round() + np.arange(100)
    assert not frozen_frames(signals).any()
    assert not frozen_frames((signals[:2] / 20).round()).any()
    signals[:, 50:53] = signals[:, [49]]
    assert np.flatnonzero(frozen_frames(signals)).tolist() == [50, 51, 52]


def test_only_first_frames_at_the_heated_face_are_taken_for_glare():
    times = np.arange(1, 101) * 1e-3
    signals = np.minimum(np.array([[1.0], [1.5], [9.0]]) / np.sqrt(times), 25)
    front = Frames(times).curves(signals, 0.0, sf.Slab(2e-3, face="front"))
    assert (~front.mask).sum(axis=1).tolist() == [1, 3, 25]
    assert Frames(times).curves(signals, 0.0, sf.Slab(2e-3)).mask is None


@needs_measured
def test_each_segment_of_a_lecroy_sequence_has_its_own_trigger():
    segments = list(load_oscilloscope(MEASURED / "scopes" / "lecroy_3.trc"))
    times = np.array([segment.clocks[0].series.data for segment in segments])
    assert len(segments) == 20 and np.all(times[:, 0] < 0) and np.all(times[:, -1] > 0)


def lecroy_sequence(starts, stated_segments, note=b""):
    """A file after the template LECROY_2_3, with 50 samples of one byte in each segment."""
    samples = np.tile(np.arange(50, dtype=np.int8), stated_segments).tobytes()
    triggers = np.array([(number, start) for number, start in enumerate(starts)], "<f8").tobytes()
    descriptor = bytearray(346)
    descriptor[:26] = b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3"
    struct.pack_into("<h7i", descriptor, 34, 1, 346, len(note), 0, len(triggers), 0, 0, len(samples))
    struct.pack_into("<i", descriptor, 116, len(samples))
    struct.pack_into("<i", descriptor, 144, stated_segments)
    struct.pack_into("<f", descriptor, 156, 0.01)
    struct.pack_into("<f", descriptor, 176, 1e-3)
    Path("a.trc").write_bytes(descriptor + note + triggers + samples)
    return Path("a.trc")


def test_the_length_of_lecroys_trigger_times_is_the_stated_one():
    segments = list(load_oscilloscope(lecroy_sequence([-0.01, -0.02, -0.03], 3, b"a note..")))
    assert [segment.clocks[0].series.data[0] for segment in segments] == close([-0.01, -0.02, -0.03])
    for starts in ([], [-0.01]):
        with pytest.raises(sf.FlashError, match="trigger time"):
            list(load_oscilloscope(lecroy_sequence(starts, 3)))


def test_a_rounded_and_an_exact_step_of_labview():
    shutil.copy(DATA / "everyday" / "labview_gap_and_exact_step" / "shot.lvm", ".")
    assert np.diff(sf.read("shot.lvm")[0].curve.times)[:5] == close([1e-5] * 5)


def test_an_interval_in_another_unit_rescales_the_start_too():
    """The file starts 60 steps before its flash, whatever a step is."""
    name = DATA / "rigs" / "labview_no" / "shot.lvm"
    assert sf.read(name, interval=2e-3)[0].curve.times[[0, 60]] == close([-0.12, 0], abs=1e-12)


def test_a_second_flash_is_the_root_cause():
    name = DATA / "rigs" / "folder_with_readme" / "shot_1.csv"
    times, signal = np.loadtxt(name, delimiter=",", skiprows=1).T
    twice = signal + np.interp(times - 0.35, times, signal - signal[:50].mean(), left=0)
    analysis = sf.analyze(table("a.csv", "time_s,V", times, twice), thickness=2e-3)
    assert analysis.shots[0].faults == ("second_flash",)


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [("2.7gr/cm3", "density", 2700), ("2.7 gm/cc", "density", 2700), ("0.9cm2/s", "diffusivity", 9e-5)],
)
def test_units_as_a_lab_means_them(text, kind, value):
    assert quantity(text, kind, "flag") == close(value)


@pytest.mark.parametrize(
    ("text", "kind"), [("2.7ton/m3", "density"), ("2Mm", "length"), ("3ct/cc", "density")]
)
def test_units_that_pint_would_read_otherwise_are_refused(text, kind):
    with pytest.raises(sf.FlashError, match="no unit of"):
        quantity(text, kind, "flag")
