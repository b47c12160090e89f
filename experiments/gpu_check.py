"""Run this on a machine with a GPU. It says whether each promise for accelerators holds, and fails if not.

Without one, JAX_NUM_CPU_DEVICES=4 simulates four devices. `--quick` leaves out the comparison of speeds.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from _common import describe_machine, timed

import shellflash_jax as sf
from shellflash_jax.runtime.devices import uses_accelerators
from shellflash_jax.uncertainty import posterior as sampler

TIMES = np.linspace(0, 0.1, 1001)
CURVES = 9990
FREE = ("diffusivity", "amplitude", "biot", "offset")
IS_QUICK = "--quick" in sys.argv
failures = []


def check(promise: str, holds: Any, seen: str = "") -> None:
    print(f"{'holds' if holds else 'FAILS'}  {promise}{seen and ': '}{seen}", flush=True)
    if not holds:
        failures.append(promise)


def setup() -> tuple[sf.Slab, sf.ExponentialPulse]:
    return sf.Slab(2e-3), sf.ExponentialPulse(1e-3)


def model(diffusivity: float) -> sf.FlashModel:
    return sf.FlashModel(*setup(), diffusivity, biot=0.1, response_time=5e-4)


def noisy(curves: int) -> np.ndarray:
    clean = np.asarray(sf.simulate(model(9e-5), TIMES))
    return clean + 0.01 * np.random.default_rng(0).standard_normal((curves, len(TIMES)))


def jobs() -> dict[str, Callable[[], object]]:
    signals = noisy(CURVES)
    gradient = jax.jit(jax.grad(lambda factor: sf.simulate(model(9e-5 * factor), TIMES).mean()))
    return {
        "simulate": lambda: sf.simulate(model(9e-5), TIMES),
        "its gradient": lambda: gradient(1.0),
        "finite volumes": lambda: sf.simulate(model(9e-5), TIMES, solver=sf.FiniteVolume(101)),
        "bound": lambda: sf.cramer_rao_bound(model(9e-5), TIMES, 0.01),
        "fit": lambda: sf.fit(sf.Thermogram(TIMES, signals[0]), *setup()).value,
        "batch": lambda: sf.fit_batch(sf.Thermogram(TIMES, signals), *setup()).value,
    }


def check_against_the_cpu() -> None:
    for x64, tolerance in ((True, 1e-5), (False, 2e-3)):
        found = []
        for device in (jax.devices("cpu")[0], jax.devices()[0]):
            with jax.enable_x64(x64), jax.default_device(device):
                found.append({name: (np.asarray(job()), timed(job, 3)[1]) for name, job in jobs().items()})
        for name, (expected, slow) in found[0].items():
            result, quick = found[1][name]
            apart = np.abs(result - expected).max() / np.abs(expected).max()
            seen = f"it differs by {apart:.0e}, at {slow / quick:.2f} times the speed"
            check(f"float{64 if x64 else 32} {name} gives what the CPU gives", apart < tolerance, seen)


def check_counts() -> None:
    """Those of `accelerator_counts.py`, with 64-bit types off, in a first process and in a second."""
    if not uses_accelerators():
        print("With one CPU, a batch runs in NumPy and nothing is dealt out.")
        return
    script = Path(__file__).with_name("accelerator_counts.py")
    # This process holds most of the GPU's memory already.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    curves = "10000" if IS_QUICK else "100000"
    with tempfile.TemporaryDirectory() as folder:
        first, second = (
            json.loads(subprocess.check_output([sys.executable, script, folder, *sizes], env=environment))
            for sizes in ([], [curves])
        )
    seen = f"{first['programs']}, of up to {first['longest']:.0f} s"
    check("batches of 10,000 and 7,000 slabs compile at most 6 programs", 0 < first["programs"] <= 6, seen)
    check("a new process compiles none", second["programs"] == 0, str(second["programs"]))
    check("none of them has a float64", first["with_float64"] == 0, str(first["with_float64"]))
    check("their curves are ok", min(first["ok"], second["ok"]) > 0.99, f"{first['ok']:.1%}")
    traffic = second[curves]
    seen = f"{traffic['bytes']:.0f} bytes a curve reach the host, of {4 * len(TIMES)}"
    check("signals stay on the device", 0 < traffic["bytes"] < len(TIMES), seen)
    whole, on_cpu, host = traffic["whole"], traffic["cpu"], traffic["host"]
    print(
        f"{int(curves):,} curves take {whole:.2f} s in {traffic['calls']} calls, and {on_cpu:.2f} s in NumPy."
    )
    print(f"The host's work and the copies are {host / whole:.0%} of that, and {host / on_cpu:.0%} of this.")


def check_results(free: tuple[str, ...]) -> None:
    curves = sf.Thermogram(TIMES, noisy(CURVES))
    known = {} if "response_time" in free else {"response_time": 5e-4}
    batch = sf.fit_batch(curves, *setup(), free=free, **known)
    fits = [sf.fit(sf.Thermogram(TIMES, one), *setup(), free=free, **known) for one in curves.signal[:10]]
    apart = max(
        abs(value - one.value) / one.uncertainty for value, one in zip(batch.value, fits, strict=False)
    )
    seen = f"within {apart:.3f} uncertainties"
    check(f"with {len(free)} free parameters, the results are those of fit", apart < 0.2, seen)
    check("they take the quick path", sum(batch.fallbacks.values()) < 0.01 * CURVES, str(batch.fallbacks))


def check_placement() -> None:
    first, last = jax.devices()[0], jax.devices()[-1]
    signals = noisy(20)
    times = jax.device_put(TIMES, last)
    one = sf.Thermogram(times, jax.device_put(signals[0], first))
    many = sf.Thermogram(times, jax.device_put(signals, first))
    with jax.default_device(first):
        results = [
            sf.fit(one, *setup()),
            sf.fit_batch(many, *setup()),
            sf.integral_estimate(many, *setup(), amplitude=1.0),
        ]
        slopes = sf.sensitivity(sf.integral_estimate, one, *setup(), amplitude=1.0)
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    split = jax.device_put(noisy(24 * jax.device_count()), jax.NamedSharding(mesh, jax.P("rows")))
    on_mesh, on_host = (
        sf.fit_batch(sf.Thermogram(TIMES, one), *setup()) for one in (split, np.asarray(split))
    )
    check("signals may be split over the devices", np.allclose(on_mesh.value, on_host.value, 1e-9, 0))
    is_finite = all(np.isfinite(found.value).all() for found in results) and np.isfinite(slopes).all()
    check("times may lie on another device", is_finite)


def check_posterior() -> None:
    if importlib.util.find_spec("blackjax") is None:
        print("Without the extra `posterior`, its choice of device is not checked.")
        return
    last = jax.devices()[-1]
    used = set()

    def chain(target: Any, key: Any, *_: Any) -> Any:
        used.update(key.devices())
        return jax.random.normal(key, (20, len(FREE))), np.zeros(20, bool)

    with jax.default_device(last), mock.patch.object(sampler, "_chain", chain):
        sf.posterior(sf.Thermogram(TIMES, noisy(1)[0]), *setup(), chains=3, draws=20, warmup=20)
    check("posterior keeps to the chosen device", used == {last})


def output_of(program: str, **variables: str) -> str:
    command = [sys.executable, "-c", program]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True).stdout.strip()


def check_processes() -> None:
    platform = "cuda" if jax.default_backend() == "gpu" else jax.default_backend()
    # This process holds most of the GPU's memory already.
    variables = {"JAX_PLATFORMS": platform, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    simulate = "import shellflash_jax as sf; m = sf.FlashModel(sf.Slab(2e-3), sf.InstantPulse(), 1e-5)\n"
    simulate += "print(round(float(sf.simulate(m, [0.0555])[0]), 2))"
    check(f"simulate works with JAX_PLATFORMS={platform}", output_of(simulate, **variables) == "0.5")
    command = "import jax; from shellflash_jax.cli.jax_setup import set_up_jax\n"
    command += "set_up_jax(); print(jax.default_backend())"
    check("analyze and its workers leave the GPU alone", output_of(command, JAX_PLATFORMS="cuda") == "cpu")


describe_machine()
if jax.default_backend() == "cpu":
    print("JAX sees no GPU here, so the CPU stands in for one.")
check_counts()
check_results(FREE)
check_placement()
check_posterior()
check_processes()
if not IS_QUICK:
    check_results((*FREE, "response_time"))
    check_against_the_cpu()
sys.exit(bool(failures))
