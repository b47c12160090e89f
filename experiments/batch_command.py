"""`shellflash batch` whole, on a simulated 16-bit camera stack of 400 frames of 640 × 512, against its
fitting.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from _common import describe_machine, timed
from cases import ALPHA, PULSE, SLAB, shot

import shellflash_jax as sf

describe_machine()
times, rng = 2.5e-4 * np.arange(400), np.random.default_rng(0)
rises = np.array(
    [shot(diffusivity=ALPHA * factor, times=times, biot=0.1).signal for factor in np.geomspace(0.7, 1.4, 640)]
)
stack = np.array(
    [(3000 + 2000 * (row + 0.01 * rng.standard_normal((512, 640)))).astype(np.uint16) for row in rises.T]
)
pixels = sf.Thermogram(times, np.ascontiguousarray(stack.reshape(400, -1).T))
fitting = timed(lambda: sf.fit_batch(pixels, SLAB, PULSE), 3)[1]
print(f"Fitting alone, in memory: {fitting:.1f} s")

with tempfile.TemporaryDirectory() as folder:

    def seconds(name: str, output: str) -> float:
        flags = (
            f"{name} --thickness 2mm --pulse exponential:1ms --interval 0.25ms --restart --output {output}"
        )
        begin, environment = (
            time.perf_counter(),
            os.environ | {"SHELLFLASH_CACHE": str(Path(folder, "cache"))},
        )
        command = [sys.executable, "-m", "shellflash_jax", "batch", *flags.split()]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - begin

    tifffile.imwrite(Path(folder, "stack.tif"), stack)
    tifffile.imwrite(Path(folder, "tiny.tif"), stack[:, :2, :8], photometric="minisblack")
    starting = min(seconds("tiny.tif", "tiny.csv") for _ in range(3))
    print(f"Starting, and drawing a map, on 16 pixels: {starting:.1f} s")
    for output in ("fits.csv", "fits.npz"):
        whole = min(seconds("stack.tif", output) for _ in range(3))
        print(
            f"To {output}: {whole:.1f} s, "
            f"of which {(whole - starting - fitting) / whole:.0%} is reading and writing"
        )
