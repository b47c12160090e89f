"""Whole runs of `shellflash analyze`: one shot against 37, with and without the cache, and long records."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from _common import describe_machine
from cases import MEASURED


def run(*arguments: object, cache: Path | str) -> str:
    begin, environment = time.perf_counter(), os.environ | {"SHELLFLASH_CACHE": str(cache)}
    command = [sys.executable, "-m", "shellflash_jax", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return f"{time.perf_counter() - begin:5.1f} s {usage.ru_maxrss / 1e6:5.2f} GB"


describe_machine()
with tempfile.TemporaryDirectory() as folder:
    cache, record = Path(folder, "cache"), Path(folder, "record.csv")
    if MEASURED.is_dir():
        for name, path in (
            ("1 shot", MEASURED / "tungsten" / "W_1_228.TXT"),
            ("37 shots", MEASURED / "tungsten"),
        ):
            run("analyze", path, cache=cache)
            without, cached = (run("analyze", path, cache=place) for place in ("", cache))
            print(f"{name:17} no cache {without}   cached {cached}")
    sample = ["--thickness", "2mm", "--pulse", "rectangular:1ms"]
    for samples in (250_000, 1_000_000):
        flags = f"--diffusivity 50mm2/s --biot 0.1 --noise 0.02 --samples {samples}".split()
        run("simulate", *sample, *flags, "--output", record, cache=cache)
        first, second = (run("analyze", record, *sample, cache=cache) for _ in range(2))
        print(f"{samples:9,} samples first run {first}   cached {second}")
