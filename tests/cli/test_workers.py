import contextlib
import dataclasses
import multiprocessing
import os
import pickle
import time

import pytest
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
        values, processes = zip(*workers.map(_twice_and_where, list(range(40)), lambda: None), strict=True)
    assert values == tuple(range(0, 80, 2))
    assert processes[0] == processes[38] == os.getpid() != processes[39]


def test_an_analysis_can_be_sent_to_another_process():
    shots = [dataclasses.replace(instrument_shot(("none",), seed)[0], temperature=500.0) for seed in (1, 2)]
    analysis = sf.analyze(shots, expansion=1e-5)
    assert pickle.loads(pickle.dumps(analysis)).columns("series") == analysis.columns("series")
