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
START = """
import time, jax, numpy as np, shellflash_jax as sf
jax.config.update("jax_enable_x64", True)
pulse, shell = sf.ExponentialPulse(1e-3), sf.SphericalShell(1e-3, 3e-3)
def shot(count):
    times = np.linspace(0, 0.1, count)
    rise = 1 - 2 * np.exp(-times / 0.006) + np.exp(-times / 0.003)
    return sf.Thermogram(times, rise + np.random.default_rng(count).normal(0, 0.01, count))
def timed(call):
    begin = time.perf_counter(); call(); print(time.perf_counter() - begin)
fit = sf.fit
"""
NOTEBOOK = """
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

# Each runs in a new Python. Its signals are made in NumPy, so that nothing is compiled beforehand.
BATCHES = """
def batch(curves, count, geometry=sf.Slab(2e-3), *freed):
    times = np.linspace(0, 0.1, count)
    rates = (np.arange(200) * np.pi / 2e-3) ** 2 * 9e-5
    weights = np.where(rates, 2.0, 1.0) * (1 if geometry.face == "front" else (-1.0) ** np.arange(200))
    weights /= (1 - rates * 1e-3) ** 2
    tail = np.exp(-times / 1e-3) * (weights.sum() + times * (weights @ (1e3 - rates)))
    rise = np.exp(-np.outer(times, rates)) @ weights - tail
    curve = sf.Thermogram(times, rise + np.random.default_rng(0).normal(0, 0.01, (curves, count)))
    free = ("diffusivity", "amplitude", "biot", "offset", *freed)
    timed(lambda: sf.fit_batch(curve, geometry, pulse, free=free))
layer = dict(thickness=1e-3, volumetric_heat_capacity=2e6)
wall = sf.LayeredWall([sf.Layer(diffusivity=9e-5, **layer), sf.Layer(**layer)])
radius = {'outer_radius': 5e-6}
four = [(shot(count), shell, pulse) for count in (1001, 1000, 999, 998)]
sf.fit_batch, sf.fit_joint, sf.budget, sf.sensitivity, sf.monte_carlo
"""
FIRST_CALLS = {
    "200 slabs; another length": "batch(200, 1001); batch(200, 800)",
    "10,000 with shift; another length": "for n in (1001, 800): batch(10000, n, sf.Slab(2e-3), 'shift')",
    "10,000 layered walls with shift": "batch(10000, 1001, wall, 'shift')",
    "200 front faces with shift": "batch(200, 1001, sf.Slab(2e-3, face='front'), 'shift')",
    "budget; one more input": "for more in ({}, {'peak_time': 1e-5}): "
    "timed(lambda: sf.budget(fit, shot(1001), shell, pulse, inputs=radius | more))",
    "joint budget; one more input": "for more in ({}, {'peak_time': 1e-5}): "
    "timed(lambda: sf.budget(sf.fit_joint, four, inputs=radius | more))",
    "robust budget": "timed(lambda: sf.budget(fit, shot(1001), shell, pulse, inputs=radius, loss='huber'))",
    "finite volumes: fit; budget": "volumes = sf.FiniteVolume(); "
    "timed(lambda: fit(shot(1001), shell, pulse, solver=volumes)); "
    "timed(lambda: sf.budget(fit, shot(1001), shell, pulse, inputs=radius, solver=volumes))",
    "sensitivity": "timed(lambda: sf.sensitivity(fit, shot(1001), shell, pulse))",
    "monte_carlo, 200 draws": "timed(lambda: sf.monte_carlo(fit, shot(1001), shell, pulse, draws=200))",
}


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
seconds = np.median([np.array(run("-c", START + NOTEBOOK)[2].split(), float) for _ in range(3)], axis=0)
for name, taken in zip((*STEPS, "200 lengths"), seconds, strict=True):
    print(f"{name:28} {taken / unit:6.2f} J {taken / seconds[0]:6.2f} first fits")
for name, call in FIRST_CALLS.items():
    pairs = [(run("-c", UNIT)[0], run("-c", START + BATCHES + call)[2].split()) for _ in range(3)]
    taken = np.median([np.array(seconds, float) / own_unit for own_unit, seconds in pairs], axis=0)
    print(f"{name:36} {np.round(taken, 2)} J", flush=True)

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
