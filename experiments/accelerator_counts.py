"""Programs, copies and bytes of batches on an accelerator's route, in a process of their own.

`gpu_check.py` runs this twice and reads the JSON that it prints. The arguments are a cache folder, and the
sizes of the batches whose traffic is to be measured.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import shellflash_jax as sf
from shellflash_jax.runtime import accelerators, compiled

TIMES = np.linspace(0, 0.1, 1001)
SLAB, PULSE = sf.Slab(2e-3), sf.ExponentialPulse(1e-3)
compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, seconds, **_: (
        compilations.append(seconds) if name.endswith("backend_compile_duration") else None
    )
)


def signals(curves: int) -> np.ndarray:
    """Slabs with α over a decade and Biot numbers from 0 to 1."""
    rng = np.random.default_rng(curves)
    kinds = zip(9e-5 * 10 ** rng.uniform(-0.5, 0.5, 500), rng.uniform(0, 1, 500), strict=True)
    clean = np.array(
        [sf.simulate(sf.FlashModel(SLAB, PULSE, alpha, biot=biot), TIMES) for alpha, biot in kinds]
    )
    noise = 0.01 * rng.standard_normal((curves, len(TIMES)), np.float32)
    return (np.resize(clean, noise.shape) + noise).astype(np.float32)


def fit(signal: Any) -> sf.BatchResult:
    return sf.fit_batch(sf.Thermogram(TIMES, signal), SLAB, PULSE)


def programs_for(batches: list[jax.Array]) -> dict[str, Any]:
    texts = []
    compile_it = compiled._compile

    def recorded(lowered: Any) -> Any:
        texts.append(lowered.as_text())
        return compile_it(lowered)

    compilations.clear()
    with mock.patch.object(compiled, "_compile", recorded):
        found = [fit(signal) for signal in batches]
    return {
        "programs": len(compilations),
        "longest": max(compilations, default=0),
        "with_float64": sum("f64" in text for text in texts),
        "ok": float(np.mean(np.concatenate([one.ok for one in found]))),
    }


def traffic_for(signal: jax.Array) -> dict[str, float]:
    """The bytes that reach the host for each curve, and the host's seconds outside the programs."""
    in_programs, fetched = [], []
    executable = accelerators.executable
    to_host = type(signal).__array__

    def timed_program(*arguments: Any, **options: Any) -> tuple[Callable, list]:
        program, inputs = executable(*arguments, **options)

        def run(*arrays: Any) -> Any:
            begin = time.perf_counter()
            results = jax.block_until_ready(program(*arrays))
            in_programs.append(time.perf_counter() - begin)
            return results

        return run, inputs

    def counted(array: jax.Array, *arguments: Any, **options: Any) -> np.ndarray:
        fetched.append(array.nbytes)
        return to_host(array, *arguments, **options)

    # NumPy reads an array on one CPU device in place and unseen, so these signals are split over all.
    split = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), jax.P("rows"))
    on_all = jax.device_put(signal, split)
    with mock.patch.object(type(signal), "__array__", counted):
        fit(on_all)
    fit(signal)
    with mock.patch.object(accelerators, "executable", timed_program):
        begin = time.perf_counter()
        fit(signal)
        seconds = time.perf_counter() - begin
    with jax.default_device(jax.devices("cpu")[0]):
        on_host = np.asarray(signal)
        fit(on_host)
        begin = time.perf_counter()
        fit(on_host)
        on_cpu = time.perf_counter() - begin
    return {
        "bytes": sum(fetched) / len(signal),
        "calls": len(in_programs),
        "host": seconds - sum(in_programs),
        "whole": seconds,
        "cpu": on_cpu,
    }


if __name__ == "__main__":
    batches = [jax.device_put(signals(curves)) for curves in (10_000, 7_000)]
    sf.enable_cache(sys.argv[1])
    counts = programs_for(batches)
    for curves in sys.argv[2:]:
        counts[curves] = traffic_for(jax.device_put(signals(int(curves))))
    print(json.dumps(counts))
