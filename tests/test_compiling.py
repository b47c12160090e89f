"""What compiles, and the cache on disk. Compilations are counted, never timed."""

import contextlib
import dataclasses
import errno
import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from cases import DATA, PULSE, SLAB, TIMES, TWO, close, shell, shot
from instrument_shots import instrument_shot

import shellflash_jax as sf
from shellflash_jax.cli.workers import Workers
from shellflash_jax.runtime import cache, compiled

EVENTS = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: EVENTS.append(name))


def compilations(call):
    EVENTS.clear()
    call()
    return sum(name.endswith("backend_compile_duration") for name in EVENTS)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A process that has compiled nothing yet, with its cache switched on."""
    monkeypatch.setattr(compiled, "_executables", OrderedDict())
    monkeypatch.setattr(cache, "_folder", None)
    return sf.enable_cache(tmp_path / "cache")


def test_length_window_direction_and_free_parameters_are_data(folder):
    sphere = shell("sphere")
    curves = [shot(sphere, times=np.linspace(0, 0.1, count), noise=0.01) for count in (1001, 1000, 300, 3300)]
    assert compilations(lambda: sf.fit(curves[0], sphere, PULSE)) >= 1

    def the_rest():
        for curve in curves:
            assert sf.fit(curve, sphere, PULSE).residuals.shape == curve.times.shape
        sf.fit(curves[0], sphere, PULSE, window=(1e-3, 0.08), mask=TIMES[7] != TIMES, loss="huber")
        sf.fit(curves[0], shell("sphere", "inward"), PULSE, free=TWO)
        sf.fit(curves[0], sphere, PULSE, free=(*TWO, "shift", "drift"), noise=0.01)
        str(sf.compare(curves[1], sphere, PULSE))

    assert compilations(the_rest) == 0


@pytest.mark.parametrize(
    "method", [sf.fit, sf.transform_estimate, sf.integral_estimate, sf.half_rise_estimate]
)
def test_the_host_jit_and_padding_agree(method, optimised):
    curve = shot(times=np.linspace(-0.01, 0.1, 700), noise=0.01)

    def estimate(signal):
        found = method(sf.Thermogram(curve.times, signal), SLAB, PULSE)
        return found.value, found.uncertainty

    found, unpadded = jax.jit(jax.value_and_grad(estimate, has_aux=True))(curve.signal)
    assert found == close(estimate(curve.signal), rel=1e-7)
    np.testing.assert_allclose(
        sf.sensitivity(method, curve, SLAB, PULSE), unpadded, atol=1e-7 * abs(unpadded).max()
    )


def test_only_so_many_executables_are_kept(folder, monkeypatch):
    monkeypatch.setattr(compiled, "_MOST_KEPT", 2)
    for size in range(1, 5):
        compiled.compiled(jax.numpy.sin)(np.zeros(size))
    assert len(compiled._executables) == 2


def fresh_fit():
    """How often a new process would compile."""
    compiled._executables.clear()
    return compilations(lambda: sf.fit(CURVE, SLAB, PULSE))


CURVE = shot(noise=0.01)


def test_a_damaged_entry_heals_and_an_upgrade_starts_afresh(folder, monkeypatch):
    assert (fresh_fit(), fresh_fit()) == (1, 0)
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    whole = entry.read_bytes()
    for damaged in (whole[:1000], b"", whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]):
        entry.write_bytes(damaged)
        assert (fresh_fit(), fresh_fit()) == (1, 0)
    entry.chmod(0o666)
    assert (fresh_fit(), fresh_fit()) == (1, 0)
    monkeypatch.setattr(cache, "_origin", lambda: "another version")
    assert fresh_fit() == 1


def test_the_cap_drops_the_oldest_entries_and_nothing_else(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2_000_000)
    for age, name in enumerate(("notes.txt", "a.executable", "b.executable")):
        (folder / name).write_bytes(bytes(1_000_000))
        os.utime(folder / name, (age, age))
    fresh_fit()
    assert sorted(path.name for path in folder.iterdir() if len(path.name) < 20) == [
        "b.executable",
        "notes.txt",
    ]


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_only_costs_time(folder, monkeypatch, fault):
    def refuse(*_, **__):
        raise OSError(fault, os.strerror(fault))

    monkeypatch.setattr(*((os, "fdopen") if fault == errno.ENOSPC else (tempfile, "mkstemp")), refuse)
    assert (fresh_fit(), fresh_fit(), list(folder.iterdir())) == (1, 1, [])


def test_a_folder_that_others_can_write_is_refused(folder):
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="Others can write"):
        assert sf.enable_cache(folder) is None
    assert (fresh_fit(), list(folder.iterdir())) == (1, [])


def test_two_runs_at_once_fill_a_cache_with_which_the_command_neither_traces_nor_compiles(tmp_path):
    call = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "shellflash_jax",
        "analyze",
        DATA / "inputs" / "proteus_english.csv",
    ]

    def run(_=None):
        environment = os.environ | {"SHELLFLASH_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        return subprocess.run(
            [*call, "--thickness", "2mm+-5um", "--json"],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    later = run()
    assert "shellflash: Compiling" in first.stderr + second.stderr
    assert first.stdout == second.stdout == later.stdout
    assert [
        word
        for word in ("Compiling", "tracing", "pint", "diffrax", "matplotlib", "optax")
        if f" {word}" in later.stderr
    ] == []


def _twice_and_where(number):
    if number == 38 and multiprocessing.parent_process():
        raise MemoryError
    time.sleep(0.2 * (multiprocessing.parent_process() is None))
    return 2 * number, os.getpid()


@pytest.mark.skipif(os.cpu_count() < 2, reason="needs a spare core")
def test_workers_share_a_series_and_what_they_fail_at_is_done_anyway():
    with contextlib.closing(Workers(files=40)) as workers:
        assert workers._workers[0].is_ready(120)
        values, processes = zip(*workers.map(_twice_and_where, list(range(40)), lambda: None), strict=True)
    assert values == tuple(range(0, 80, 2))
    assert processes[0] == processes[38] == os.getpid() != processes[39]


def test_an_analysis_can_be_sent_to_another_process():
    shots = [dataclasses.replace(instrument_shot(("none",), seed)[0], temperature=500.0) for seed in (1, 2)]
    analysis = sf.analyze(shots, expansion=1e-5)
    assert pickle.loads(pickle.dumps(analysis)).columns("series") == analysis.columns("series")
