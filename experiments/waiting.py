"""How long a user waits, in units of J, the time that Python takes to load JAX and add two arrays."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _common import describe_machine
from cases import MEASURED

UNIT = "import jax.numpy as j; (j.ones(3)+1).block_until_ready()"
NOTEBOOK = """
import resource, time, jax, numpy as np, shellflash_jax as sf
jax.config.update("jax_enable_x64", True)
pulse, shell = sf.ExponentialPulse(1e-3), sf.SphericalShell(1e-3, 3e-3)
def shot(count):
    times = np.linspace(0, 0.1, count)
    rise = 1 - 2 * np.exp(-times / 0.006) + np.exp(-times / 0.003)
    return sf.Thermogram(times, rise + np.random.default_rng(count).normal(0, 0.01, count))
def timed(call):
    begin = time.perf_counter(); call(); print(time.perf_counter() - begin)
fit = sf.fit
timed(lambda: fit(shot(1001), shell, pulse))
timed(lambda: fit(shot(1000), shell, pulse))
timed(lambda: fit(shot(1001), shell, pulse, window=(1e-3, 0.08)))
timed(lambda: fit(shot(1001), sf.SphericalShell(1e-3, 3e-3, "inward"), pulse))
timed(lambda: fit(shot(1001), shell, pulse, free=("diffusivity", "amplitude")))
timed(lambda: sf.compare(shot(1001), shell, pulse))
timed(lambda: [fit(shot(int(count)), shell, pulse) for count in np.linspace(300, 3300, 200)])
"""
STEPS = (
    "first fit",
    "one sample fewer",
    "a window",
    "the other direction",
    "fewer free parameters",
    "first compare",
)


def run(*arguments: object, cache: Path | str = "") -> tuple[float, float, str]:
    """Seconds, peak memory in GB, and the output."""
    begin, environment = time.perf_counter(), os.environ | {"SHELLFLASH_CACHE": str(cache)}
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return time.perf_counter() - begin, usage.ru_maxrss / 1e6, output


def median(*arguments: object, cache: Path | str = "") -> tuple[float, float]:
    """In J, which is timed in turn with the work, because a shared machine changes its pace; and in GB."""
    runs = [(run("-c", UNIT)[0], *run(*arguments, cache=cache)[:2]) for _ in range(3)]
    return float(np.median([seconds / unit for unit, seconds, _ in runs])), runs[0][2]


describe_machine()
unit = np.median([run("-c", UNIT)[0] for _ in range(5)])
print(f"J = {unit:.2f} s")
seconds = np.median([np.array(run("-c", NOTEBOOK)[2].split(), float) for _ in range(3)], axis=0)
for name, taken in zip((*STEPS, "200 lengths"), seconds, strict=True):
    print(f"{name:28} {taken / unit:6.2f} J {taken / seconds[0]:6.2f} first fits")

with tempfile.TemporaryDirectory() as folder:
    cache, record, analyze = (
        Path(folder, "cache"),
        Path(folder, "record.csv"),
        ("-m", "shellflash_jax", "analyze"),
    )
    if MEASURED.is_dir():
        one, many = MEASURED / "tungsten" / "W_1_228.TXT", MEASURED / "tungsten"
        twice = shutil.copytree(many, Path(folder, "tungsten"))
        run(*analyze, many, cache=cache)
        for name, paths, place in (
            ("1 shot, no cache", [one], ""),
            ("1 shot, cached", [one], cache),
            ("37 shots, cached", [many], cache),
            ("the same twice, cached", [many, twice], cache),
        ):
            print("{:28} {:6.2f} J {:5.2f} GB".format(name, *median(*analyze, *paths, "--json", cache=place)))
    sample = ["--thickness", "2mm", "--pulse", "rectangular:1ms"]
    flags = ["--diffusivity", "50mm2/s", "--biot", "0.1", "--noise", "0.02", "--samples", "1000000"]
    run("-m", "shellflash_jax", "simulate", *sample, *flags, "--output", record, cache=cache)
    print(
        "{:28} {:6.2f} J {:5.2f} GB".format(
            "a million samples, cached", *median(*analyze, record, *sample, cache=cache)
        )
    )
