"""Work on several cores of one process."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

# Python's own part of the work runs in one thread at a time, so more threads than this gain nothing.
_MOST_THREADS = 8

_lock = threading.Lock()
_users_of_one_thread = 0
_limit: Any = None


def cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(available, _MOST_THREADS)


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return list(as_they_come(function, items))


def as_they_come(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """The result for each item, in order. The caller's precision, device and warnings hold in each thread."""
    config: Any = jax.config
    x64 = config.jax_enable_x64
    device = config.jax_default_device
    warnings: Any = np.geterr()

    def call(item: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), np.errstate(**warnings):
            return function(item)

    items = list(items)
    threads = min(cores(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (JAX calls its BLAS, which must be loaded before it can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small matrices BLAS's threads gain nothing, and beside our own they wait for each other.

    The limit holds for the whole process, so the first to enter sets it and the last to leave lifts it.
    """
    global _users_of_one_thread, _limit
    with _lock:
        if _users_of_one_thread == 0:
            _limit = _libraries().limit(limits=1, user_api="blas")
        _users_of_one_thread += 1
    try:
        yield
    finally:
        with _lock:
            _users_of_one_thread -= 1
            if _users_of_one_thread == 0:
                _limit.restore_original_limits()
