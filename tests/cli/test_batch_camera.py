"""A camera's stack as it comes: with frames before the flash, a holder around the sample, and saturated
pixels.
"""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from cases import close, command, shot
from PIL import Image

import shellflash_jax as sf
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
