"""A long series on several cores. A shot's work is mostly Python's, so threads would only take turns."""

import contextlib
import gc
import importlib
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

# A worker takes as long to start as a dozen shots, and 0.4 GB.
_FILES_FOR_A_WORKER, _MOST_WORKERS = 24, 5


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)


def _serve(pipe: Connection) -> None:
    """Says when it is ready, and then answers each (work, item) with [result], or with [] if the
    work fails.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(200_000)
    importlib.import_module("..analysis.analyze", __package__)
    importlib.import_module(".jax_setup", __package__).set_up_jax(quiet=True)
    with contextlib.suppress(EOFError, OSError):
        pipe.send([])
        while True:
            work, item = pipe.recv()
            try:
                pipe.send([work(item)])
            except Exception:  # the parent does it again, and reports it
                pipe.send([])


@contextlib.contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """A process that starts now inherits this, and so prints nothing if Ctrl-C comes while it loads."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _spare_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores - 1


def count_files(paths: list[Path]) -> int:
    """Roughly. A path that cannot be read is reported later, by the reader."""
    with contextlib.suppress(OSError):
        return sum(len(list(path.glob("*"))) if path.is_dir() else 1 for path in paths)
    return 0


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with _deaf_to_interrupts():
            self.process.start()
        theirs.close()
        self._is_ready = False

    def is_ready(self, seconds: float) -> bool:
        if not self._is_ready and self._pipe.poll(seconds):
            self._pipe.recv()
            self._is_ready = True
        return self._is_ready

    def take_from_back(
        self, work: Callable[[Any], Any], waiting: deque, finish: Callable[[int, Any], None]
    ) -> None:
        """Until nothing waits, or the worker is gone."""
        with contextlib.suppress(Exception):
            while waiting:
                if self.is_ready(0.02):
                    place, item = waiting.pop()
                    self._pipe.send((work, item))
                    for result in self._pipe.recv():
                        finish(place, result)


def _next_of(waiting: deque) -> Any:
    """None if a worker has just taken the last."""
    with contextlib.suppress(IndexError):
        return waiting.popleft()
    return None


class Workers:
    """Processes that start at once, so that they load while this one loads and reads the files."""

    def __init__(self, files: int) -> None:
        self._workers: list[_Worker] = []
        with contextlib.suppress(OSError, RuntimeError):  # not every system allows them
            for _ in range(min(_spare_cores(), files // _FILES_FOR_A_WORKER, _MOST_WORKERS)):
                self._workers.append(_Worker())

    def map(self, work: Callable[[Any], Any], items: list, done: Callable[[int, Any], None]) -> list:
        """This process starts at the front and the workers at the back. It also does what they fail to.

        `done` hears of each item's place and result. If it raises, no further item is begun.
        """
        waiting = deque(enumerate(items))
        results: dict[int, Any] = {}

        def finish(place: int, result: Any) -> None:
            results[place] = result
            done(place, result)

        threads = [
            threading.Thread(target=one.take_from_back, args=(work, waiting, finish), daemon=True)
            for one in self._workers
        ]
        for thread in threads:
            thread.start()
        try:
            while (job := _next_of(waiting)) is not None:
                place, item = job
                finish(place, work(item))
        finally:
            waiting.clear()
            for thread in threads:
                thread.join()
        for place, item in enumerate(items):
            if place not in results:
                finish(place, work(item))
        return [results[place] for place in range(len(items))]

    def close(self) -> None:
        for worker in self._workers:
            worker.process.kill()
            worker.process.join()
