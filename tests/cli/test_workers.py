import contextlib
import dataclasses
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from cases import shot
from instrument_shots import instrument_shot

import shellflash_jax as sf
from shellflash_jax.cli.workers import Workers


def _twice_and_where(number):
    if number == 38 and multiprocessing.parent_process():
        raise MemoryError
    time.sleep(0.2 * (multiprocessing.parent_process() is None))
    return 2 * number, os.getpid()


@pytest.mark.skipif(os.cpu_count() < 2, reason="needs a spare core")
def test_workers_share_a_series_and_what_they_fail_at_is_done_anyway():
    with contextlib.closing(Workers(files=40)) as workers:
        assert workers._workers[0].is_ready(120)
        values, processes = zip(*workers.map(_twice_and_where, list(range(40)), lambda *_: None), strict=True)
    assert values == tuple(range(0, 80, 2))
    assert processes[0] == processes[38] == os.getpid() != processes[39]


def test_an_analysis_can_be_sent_to_another_process():
    shots = [dataclasses.replace(instrument_shot(("none",), seed)[0], temperature=500.0) for seed in (1, 2)]
    analysis = sf.analyze(shots, expansion=1e-5)
    assert pickle.loads(pickle.dumps(analysis)).columns("series") == analysis.columns("series")


@pytest.mark.slow
def test_ctrl_c_stops_a_folder_and_its_workers_quietly(tmp_path):
    for seed in range(200):
        curve = shot(noise=0.01, seed=seed)
        table = np.column_stack([curve.times, curve.signal])
        np.savetxt(tmp_path / f"{seed}.csv", table, delimiter=",", header="time_s,signal")
    call = [sys.executable, "-m", "shellflash_jax", "analyze", tmp_path, "--thickness", "2mm"]
    process = subprocess.Popen(call, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True)
    time.sleep(6)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    # The pipes close only once every worker has gone too.
    printed, errors = process.communicate(timeout=60)
    assert (process.returncode, printed) == (130, b"")
    assert b"Traceback" not in errors
