"""A camera's stack as it comes: with frames before the flash, a holder around the sample, and saturated
pixels.
"""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from cases import close, command, shot
from instrument_shots import exact
from PIL import Image

import shellflash_jax as sf
from shellflash_jax.analysis.films import screened
from shellflash_jax.analysis.screening.cleaning import clean
from shellflash_jax.analysis.screening.lost_samples import gap_in
from shellflash_jax.report.batch_log import BatchLog

PULSE = sf.RectangularPulse(1e-3)
FLASH = 0.0913
TIMES = 4e-3 * np.arange(200) - FLASH
CALL = "batch stack.npy --pulse rectangular:1ms --interval 4ms --output fits.npz --restart"


def film(columns, rail=65_535):
    """Six rows of these curves, in counts."""
    counts = (
        5000
        + 2000 * np.array(columns).T[:, None]
        + np.random.default_rng(0).normal(0, 10, (200, 6, len(columns)))
    )
    np.save("stack.npy", np.minimum(counts, rail).astype(np.uint16))


def results():
    with np.load("fits.npz") as arrays:
        return dict(arrays)


@pytest.mark.slow
def test_a_forgotten_flash_time_is_named_and_found_finer_than_a_frame():
    truth = np.linspace(4e-6, 7e-6, 8)
    film([*(shot(sf.Slab(2e-3), PULSE, one, times=TIMES, biot=0.1).signal for one in truth), 0 * TIMES])
    said = command(CALL, "--thickness 2mm").stdout
    assert set(results()["status"][:, :8].ravel()) == {"misfit"}
    assert re.search(r"flash was at 91\.\d ms", said)
    said = command(CALL, "--thickness 2mm --flash-time auto").stdout
    time, uncertainty = map(float, re.search(r"flash was at (\S+) ± (\S+) ms", said).groups())
    assert abs(time - 1e3 * FLASH) < min(4 * uncertainty, 0.4)
    assert results()["diffusivity"][:, :8].mean(axis=0) == close(truth, rel=0.01)


def test_a_region_and_saturated_pixels():
    film(
        [shot(sf.Slab(2e-3), PULSE, 5e-6, times=TIMES, amplitude=size).signal for size in (1, 1, 1, 2)],
        rail=8000,
    )
    call = f"{CALL} --thickness 2mm --flash-time {FLASH}s --region"
    assert command(call, "2:5,1:").exit_code == 0
    by_rectangle = results()
    assert by_rectangle["status"][2].tolist() == ["outside_region", "ok", "ok", "saturated"]
    assert np.isfinite(by_rectangle["diffusivity"]).sum() == 9
    Image.fromarray(255 * np.isfinite(by_rectangle["diffusivity"]).astype(np.uint8)).convert("RGBA").save(
        "mask.png"
    )
    command(call, "mask.png")
    np.testing.assert_array_equal(results()["diffusivity"], by_rectangle["diffusivity"])
    for wrong, named in (("0:7,0:2", "beyond"), ("3:3,0:2", "no pixel"), ("lost.png", "no file")):
        assert named in command(call, wrong).stderr


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [0.0, 4e-4], ids=["a frame within the pulse", "a frame just after it"])
@pytest.mark.usefixtures("optimised")
def test_a_thinned_wall_from_the_front_shows_its_thickness(earlier):
    truth = np.linspace(1.2e-3, 2e-3, 5)
    film([shot(sf.Slab(one, face="front"), PULSE, 5e-6, times=TIMES + earlier).signal for one in truth])
    flags = (
        "--thickness 2mm --face front --value diffusivity=5mm2/s --free thickness,amplitude,offset "
        "--flash-time auto"
    )
    said = command(CALL, flags).stdout
    assert float(re.search(r"Median thickness of the good curves: (\S+) mm", said)[1]) == close(
        1.6, rel=0.005
    )
    assert results()["geometry.thickness"].mean(axis=0) == close(truth, rel=0.005)


def test_stored_rows_are_read_a_part_at_a_time():
    log = BatchLog(Path("fits.csv"), {}, restart=False)
    Path("fits.csv").write_text(
        "status,diffusivity,misfit\n" + "ok,1.234567891e-05,0.001234567891\n" * 200_000
    )
    tracemalloc.start()
    rows = sum(len(part["status"]) for part in log.parts(("status", "diffusivity")))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows, peak < 1e7) == (200_000, True)


def plate(frames=200):
    """Frames of a plate whose pixels all differ a little."""
    truth = np.linspace(4.9e-6, 5.1e-6, 8)
    times = 4e-3 * np.arange(frames) - FLASH
    rises = np.array([shot(sf.Slab(2e-3), PULSE, one, times=times, biot=0.1).signal for one in truth])
    return truth, 5000 + 2000 * rises.T[:, None] + np.random.default_rng(0).normal(0, 5, (frames, 6, 8))


@pytest.mark.slow
@pytest.mark.parametrize("flash", [f"{FLASH}s", "auto"])
@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("none", None),
        ("glare that fades", "disturbs: 24, 25, 26"),
        ("a saturated frame and a dark one", "disturbs: 24.* 120"),
        ("frozen", "froze: 46, 47, 48"),
        ("lost", r"1 frame\(s\) were lost after frame 40 and 3 frame\(s\) were lost after frame 55"),
    ],
)
def test_a_films_frames_are_screened(fault, said, flash):
    truth, counts = plate()
    if fault == "glare that fades":
        counts[23:26] += np.array([900, 300, 100])[:, None, None]
    elif fault == "a saturated frame and a dark one":
        counts[23], counts[119] = 65_535, 0
    elif fault == "frozen":
        counts[45:48] = counts[44]
    elif fault == "lost":
        counts = np.delete(counts, [40, 56, 57, 58], axis=0)
    np.save("stack.npy", counts.astype(np.uint16))
    result = command(CALL, f"--thickness 2mm --flash-time {flash}")
    assert re.search(said, result.stderr) if said else "frame" not in result.stderr
    assert np.mean(results()["status"] == "ok") > 0.95
    assert results()["diffusivity"].mean(axis=0) == close(truth, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("step", [45, 70, 90])
def test_a_step_of_the_baseline_moves_no_frame(step):
    _, counts = plate()
    counts[50:] += step
    np.save("stack.npy", counts.astype(np.uint16))
    said = command(CALL, f"--thickness 2mm --flash-time {FLASH}s").stderr
    assert "baseline had a step" in said and "were moved" not in said
    assert "ok" not in results()["status"]


def test_lost_samples_are_the_root_cause_of_a_shots_misfit():
    signal = np.delete(plate()[1].mean(axis=(1, 2)), [45, 46])
    curve = sf.Thermogram(TIMES[: len(signal)], signal)
    (result,) = sf.analyze(sf.Shot(curve=curve, thickness=2e-3, pulse=PULSE)).shots
    assert result.faults == ("lost_samples",) and "as if 2 sample" in result.warnings[0].message


def test_each_frame_after_a_gap_gets_its_true_time():
    counts = np.delete(plate()[1], [45, 46], axis=0)
    signals = counts.reshape(len(counts), -1).T
    frames = screened(TIMES[: len(counts)], signals, 0.0, sf.Settings(thickness=2e-3, pulse=PULSE))
    assert frames.times == close(np.delete(TIMES, [45, 46]), abs=1e-9)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_samples_that_are_known_to_be_missing_are_not_lost_even_in_a_misfit(seed):
    rng = np.random.default_rng(seed)
    times = np.linspace(-0.05, 0.55, 600)
    signal = exact(times, 1e-5, 0.05, response_time=0.02) + rng.normal(0, 1e-4, len(times))
    curve = sf.Thermogram(times, signal, rng.random(len(times)) > 0.3)
    trial, _ = clean(sf.Shot(curve=curve), sf.Settings(thickness=2e-3, pulse=sf.ExponentialPulse(2e-4)))
    assert not trial.fit.ok
    assert gap_in(trial) is None
