import errno
import os
import subprocess
import sys
import tempfile
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import pytest
from cases import DATA, PULSE, SLAB, compilations, shot

import shellflash_jax as sf
from shellflash_jax.runtime import cache, compiled


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A process that has compiled nothing yet, with its cache switched on."""
    monkeypatch.setattr(compiled, "_executables", OrderedDict())
    monkeypatch.setattr(cache, "_folder", None)
    return sf.enable_cache(tmp_path / "cache")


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
    monkeypatch.setattr(cache, "_origin", lambda device: "another version")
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


@pytest.mark.slow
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
