"""A long series on several cores. A shot's work is mostly Python's, so threads would only take turns."""

import contextlib
import gc
import importlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any

import jax

from .jax_setup import set_up_jax

# A worker takes as long to start as a dozen shots, and 0.4 GB.
_FILES_FOR_A_WORKER, _MOST_WORKERS = 24, 5


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(200_000)
    set_up_jax(quiet=True)
    importlib.import_module("..analysis.analyze", __package__)


def _spare_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores - 1 if jax.default_backend() == "cpu" else 0


class Workers:
    """Processes that start at once, so that they load while the files are read."""

    def __init__(self, files: int) -> None:
        self._pool: ProcessPoolExecutor | None = None
        count = min(_spare_cores(), files // _FILES_FOR_A_WORKER, _MOST_WORKERS)
        with contextlib.suppress(OSError, RuntimeError):  # not every system allows them
            if count:
                self._pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
            for _ in range(count):
                self._submit(int, 0)

    def _submit(self, work: Callable[[Any], Any], item: Any) -> Future:
        with contextlib.suppress(OSError, RuntimeError):
            if self._pool:
                return self._pool.submit(work, item)
        return Future()

    def map(self, work: Callable[[Any], Any], items: list, done: Callable[[], None]) -> list:
        """This process starts at the front and the workers at the back. It also does what they fail to."""
        futures, results = [self._submit(work, item) for item in reversed(items)][::-1], []
        for future in futures:
            future.add_done_callback(lambda _: done())
        for item, future in zip(items, futures, strict=True):
            results.append(work(item) if future.cancel() or future.exception() else future.result())
        return results

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
