"""Time and working memory of `fit_batch` on a mapped file of simulated curves. Needs Linux, 4 GB of disk."""

import re
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from _common import describe_machine
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, shot

import shellflash_jax as sf

describe_machine()
gigabytes: list[float] = []


def watch_memory() -> None:
    """Anonymous memory leaves out the mapped file's pages."""
    while True:
        gigabytes.append(int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e6)
        time.sleep(0.05)


factors = np.geomspace(0.7, 1.4, 1000)
block = np.array(
    [
        shot(diffusivity=ALPHA * factor, biot=0.1, noise=0.02, seed=seed).signal
        for seed, factor in enumerate(factors)
    ]
)
with tempfile.TemporaryDirectory() as folder:
    signals = np.lib.format.open_memmap(Path(folder, "curves.npy"), "w+", np.float32, (1_000_000, len(TIMES)))
    signals.reshape(-1, *block.shape)[:] = block
    signals.flush()
    threading.Thread(target=watch_memory, daemon=True).start()
    for free, counts in ((FOUR, (100_000, 1_000_000)), ((*FOUR, "shift"), (30_000, 300_000))):
        sf.fit_batch(sf.Thermogram(TIMES, signals[:1000]), SLAB, PULSE, free=free)
        for count in counts:
            gigabytes.clear()
            begin = time.perf_counter()
            result = sf.fit_batch(sf.Thermogram(TIMES, signals[:count]), SLAB, PULSE, free=free)
            seconds = time.perf_counter() - begin
            print(
                f"{len(free)} parameters, {count:9,} curves: {1e6 * seconds / count:5.1f} µs each   "
                f"peak {max(gigabytes):.2f} GB   ok {result.ok.mean():.1%}"
            )
