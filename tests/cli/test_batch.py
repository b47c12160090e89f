import csv
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from cases import ALPHA, DATA, TIMES, command, shot
from PIL import Image

SETUP = "--thickness 2mm --pulse exponential:1ms --free diffusivity,amplitude"
FACTORS = np.linspace(0.8, 1.25, 6)
# Blocks of two curves, and a kill after the second block's rows are written but not yet recorded.
KILLED = """
import os, signal
from shellflash_jax.cli import app, batch
from shellflash_jax.report.batch_log import BatchLog
batch.BLOCK_SAMPLES, record = 2002, BatchLog._record
BatchLog._record = lambda log: os.kill(os.getpid(), signal.SIGKILL) if log.done == 4 else record(log)
app.main()
"""


@pytest.fixture(autouse=True)
def signals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    signals = np.array([shot(diffusivity=ALPHA * factor, noise=0.002).signal for factor in FACTORS])
    np.save("curves.npy", signals)
    return signals


def rows_of(name):
    with Path(name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_recovered(rows):
    assert [int(row["curve"]) for row in rows] == list(range(6))
    np.testing.assert_allclose([float(row["diffusivity"]) for row in rows], ALPHA * FACTORS, rtol=2e-3)


def test_tables_and_arrays(signals):
    np.savetxt("wide.csv", np.c_[TIMES, signals.T], delimiter=",", header="time_s,=a,b,c,d,e,f", comments="")
    np.savez("pack.npz", time_ms=1e3 * TIMES, signals=signals)
    for name, flags in (("wide.csv", ""), ("pack.npz", ""), ("curves.npy", "--interval 0.1ms")):
        assert command("batch", name, flags, SETUP).exit_code == 0
        assert_recovered(rows_of(f"{Path(name).stem}-results.csv"))
    assert rows_of("wide-results.csv")[0]["name"] == "'=a"


@pytest.mark.parametrize("name", ["stack.npy", "stack.tif"])
def test_an_image_stack_gives_a_map(signals, name):
    frames = signals.T.reshape(-1, 2, 3).astype(np.float32)
    np.save("stack.npy", frames)
    first, *others = map(Image.fromarray, frames)
    first.save("stack.tif", save_all=True, append_images=others)
    assert command("batch", name, "--interval 0.1ms", SETUP).exit_code == 0
    rows = rows_of("stack-results.csv")
    assert_recovered(rows)
    assert (rows[5]["row"], rows[5]["column"]) == ("1", "2")
    assert Path("stack-results.png").read_bytes().startswith(b"\x89PNG")


def test_arrays_out_and_a_stack_from_hdf5(signals):
    with h5py.File("stack.h5", "w") as file:
        file["time_s"], file["frames"] = (
            TIMES,
            np.round(1e4 * signals.T.reshape(-1, 2, 3) + 100).astype(np.uint16),
        )
    assert command("batch stack.h5 --output fits.npz --value offset=100", SETUP).exit_code == 0
    with np.load("fits.npz") as images:
        np.testing.assert_allclose(images["diffusivity"], ALPHA * FACTORS.reshape(2, 3), rtol=2e-3)
        assert images["format_version"] == 1 and images["misfit"].shape == images["status"].shape == (2, 3)
    assert sorted(path.name for path in Path().glob("fits*")) == ["fits.npz", "fits.png"]
    assert "--restart" in command("batch stack.h5 --output fits.npz", SETUP).stderr


def test_a_killed_run_resumes_with_nothing_lost_or_doubled():
    call = f"batch curves.npy --interval 0.1ms {SETUP}"
    assert subprocess.run([sys.executable, "-c", KILLED, *call.split()]).returncode == -signal.SIGKILL
    assert len(rows_of("curves-results.csv")) == 4
    refused = command(call.replace("2mm", "3mm"))
    assert refused.exit_code == 2 and "other settings (geometry)" in refused.stderr
    for _ in range(2):
        assert command(call).exit_code == 0
        assert_recovered(rows_of("curves-results.csv"))
    np.save("curves.npy", 2 * np.load("curves.npy"))
    assert "other settings (input)" in command(call).stderr
    assert command(call, "--restart").exit_code == 0


def test_a_file_that_is_not_its_own_is_kept():
    Path("curves-results.csv").write_text("notes")
    assert command("batch curves.npy --interval 0.1ms", SETUP).exit_code == 2
    assert Path("curves-results.csv").read_text() == "notes"


def test_progress_of_version_1_resumes():
    shutil.copytree(DATA / "stored" / "batch_v1", ".", dirs_exist_ok=True)
    begun = Path("stack-results.csv").read_text()
    assert command("batch stack.npy --interval 0.1ms", SETUP).exit_code == 0
    assert Path("stack-results.csv").read_text().startswith(begun)
    assert {line.count(",") for line in Path("stack-results.csv").read_text().splitlines()} == {
        begun.split("\n")[0].count(",")
    }
    assert_recovered(rows_of("stack-results.csv"))
