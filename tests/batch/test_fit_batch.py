import os
import re
import socket
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, TWO, close, compilations, shot
from threadpoolctl import threadpool_info, threadpool_limits

import shellflash_jax as sf
from shellflash_jax.batch.full_fit import fit_in_full
from shellflash_jax.fitting.dispatch import split_batch
from shellflash_jax.fitting.engine import converge
from shellflash_jax.fitting.problem import FitProblem
from shellflash_jax.runtime import chunks
from shellflash_jax.runtime.compiled import compiled
from shellflash_jax.runtime.threads import cores

SLOW = pytest.mark.slow


def curves(factors, noise=0.02, lossy=False):
    rng = np.random.default_rng(0)
    extras = [
        {"biot": max(rng.uniform(-0.3, 1), 0), "offset": rng.normal()} if lossy else {} for _ in factors
    ]
    shots = [
        shot(diffusivity=ALPHA * factor, amplitude=1.5, noise=noise, seed=seed, **extras[seed])
        for seed, factor in enumerate(factors)
    ]
    return np.array([one.signal for one in shots])


@pytest.mark.slow
@pytest.mark.parametrize("free", [TWO, FOUR])
def test_agrees_with_fit_inside_and_outside_the_table(free):
    usual = curves(np.geomspace(0.7, 1.4, 40), lossy=free == FOUR)
    signals = np.vstack([usual, curves([0.06, 20]), curves([1.0], noise=1e-10), curves([1.0], noise=0.5)])
    copies = 5  # so that the unusual curves are worth their tiles
    batch = sf.fit_batch(sf.Thermogram(TIMES, np.tile(signals, (copies, 1))), SLAB, PULSE, free=free)
    assert sum(batch.fallbacks.values()) == copies  # the curve without noise
    for row, signal in enumerate(signals):
        one = sf.fit(sf.Thermogram(TIMES, signal), SLAB, PULSE, free=free)
        assert batch.status[row] == one.status
        for name in free:
            assert abs(batch.parameters[name][row] - one.parameters[name]) < 0.05 * one.uncertainties[name]
        assert batch.uncertainty[row] == close(one.uncertainty, rel=0.02)


def test_a_bad_curve_changes_no_other():
    signals = curves(np.geomspace(0.7, 1.4, 60), lossy=True)
    before = sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE)
    signals[1, 500], signals[3], signals[5] = np.nan, 2.0, np.exp(3000 * TIMES)
    after, good = sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE), [0, 2, 4, *range(6, 60)]
    assert after.status[[1, 3]].tolist() == [sf.Status.NOT_FINITE, sf.Status.NO_RISE]
    assert not after.ok[5]
    np.testing.assert_allclose(after.diffusivity[good], before.diffusivity[good], rtol=1e-12)
    assert before.fallbacks == {}
    assert sum(after.fallbacks.values()) <= 1
    assert "NO_RISE" in str(after)


@pytest.mark.slow
def test_each_curve_with_its_own_times_and_thickness():
    thickness, times = np.linspace(1e-3, 3e-3, 5), np.outer(np.linspace(0.3, 2, 5), TIMES)
    signals = [shot(sf.Slab(size), times=own).signal for size, own in zip(thickness, times, strict=True)]
    batch = sf.fit_batch(sf.Thermogram(times, np.array(signals)), sf.Slab(thickness), PULSE, free=TWO)
    assert batch.fallbacks == {"so small a batch": 5}
    np.testing.assert_allclose(batch.diffusivity, ALPHA, rtol=1e-7)
    rows = np.tile(np.arange(5), 40)
    noisy = np.array(signals)[rows] + np.random.default_rng(0).normal(0, 1e-3, (200, len(TIMES)))
    batch = sf.fit_batch(sf.Thermogram(times[rows], noisy), sf.Slab(thickness[rows]), PULSE, free=TWO)
    assert batch.fallbacks == {}
    assert 0.85 < np.sqrt(np.mean(((batch.diffusivity - ALPHA) / batch.uncertainty) ** 2)) < 1.15
    with pytest.raises(sf.FlashError, match="one for each curve"):
        sf.fit_batch(sf.Thermogram(times, np.array(signals)), sf.Slab(thickness[:3]), PULSE)


@pytest.mark.parametrize(
    "case", ["thickness", "shift", pytest.param("times", marks=SLOW), pytest.param("instrument", marks=SLOW)]
)
def test_the_quick_paths_agree_with_fit(case):
    rng, count = np.random.default_rng(0), 24
    sizes = rng.uniform(1.7e-3, 2.3e-3, count) if case == "thickness" else np.full(count, 2e-3)
    times = np.tile(TIMES - 0.01, (count, 1)) * (rng.uniform(0.8, 1.3, (count, 1)) if case == "times" else 1)
    known = (
        {"response_time": 1e-3, "curvature": -0.05, "curvature_amplitude": 2.0}
        if case == "instrument"
        else {}
    )
    options = {"free": (*FOUR, "shift") if case == "shift" else FOUR, "window": (-1, 0.085), **known}
    slow = np.cumsum(rng.standard_normal((count, 1001)), axis=1) * 4e-4 * (np.arange(count) % 2)[:, None]
    signals = slow + [
        shot(
            sf.Slab(size),
            times=own,
            biot=0.02 * at,
            amplitude=1 + at / 9,
            shift=3e-4 * (case == "shift"),
            noise=0.01,
            seed=at,
            **known,
        ).signal
        for at, (size, own) in enumerate(zip(sizes, times, strict=True))
    ]
    rows = np.tile(np.arange(count), 8)  # so that they are worth their tiles
    geometry = sf.Slab(sizes[rows] if case == "thickness" else 2e-3)
    batch = sf.fit_batch(
        sf.Thermogram(times[rows] if case == "times" else times[0], signals[rows]), geometry, PULSE, **options
    )
    assert batch.fallbacks == {}
    for at, (size, own, signal) in enumerate(zip(sizes, times, signals, strict=True)):
        one = sf.fit(sf.Thermogram(own, signal), sf.Slab(size), PULSE, **options)
        for name in one.free:
            assert abs(batch.parameters[name][at] - one.parameters[name]) < 0.05 * one.uncertainties[name]
        assert batch.uncertainty[at] == close(one.uncertainty, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"free": (*FOUR, "shift")}, {"max_steps": 50}], ids=["plain", "shift", "full"]
)
def test_misfit_marks_a_saturated_curve_and_fallbacks_say_why(options):
    signals = curves([1.0] * (20 if "max_steps" in options else 100), noise=0.005)
    signals[1], signals[2] = np.tanh(signals[1] ** 4) ** 0.25, signals[2] - shot(amplitude=1.5).signal
    batch = sf.fit_batch(sf.Thermogram(TIMES, signals.astype(np.float32)), SLAB, PULSE, **options)
    residuals = np.asarray(sf.fit(sf.Thermogram(TIMES, signals[1]), SLAB, PULSE, **options).residuals)
    assert batch.misfit[0] < 1e-3
    assert batch.status[:3:2].tolist() == [sf.Status.OK, sf.Status.NO_RISE]
    assert batch.status[1] == sf.Status.MISFIT
    stretches = 32 * np.arange(len(TIMES)) // len(TIMES)
    means = np.bincount(stretches, residuals) / np.bincount(stretches)
    assert batch.misfit[1] == close(np.std(means) / batch.parameters["amplitude"][1], rel=0.03)
    assert sum(batch.fallbacks.values()) == (20 if "max_steps" in options else 0)
    assert ("max_steps" in str(batch)) == ("max_steps" in options)


@pytest.mark.slow
def test_a_layered_wall_with_a_window():
    known = sf.Layer(1e-3, diffusivity=1e-4, volumetric_heat_capacity=2e6, contact_resistance=1e-6)
    wall = sf.LayeredWall(
        [known, sf.Layer(3e-4, volumetric_heat_capacity=3e6)], shape="sphere", inner_radius=1e-3
    )
    truth = np.array([5e-6, 1e-5, 2e-5])
    signals = np.array([shot(wall, diffusivity=alpha, biot=0.1, noise=1e-3).signal for alpha in truth])
    signals[:, :10] = np.nan
    signals, truth = np.tile(signals, (30, 1)), np.tile(truth, 30)
    batch = sf.fit_batch(sf.Thermogram(TIMES, signals), wall, PULSE, window=(1e-3, 1))
    assert batch.fallbacks == {}
    assert np.all(np.abs(batch.diffusivity - truth) < np.minimum(4 * batch.uncertainty, 0.01 * truth))


def test_a_mapped_file_is_never_loaded_whole(tmp_path):
    np.save(tmp_path / "curves.npy", np.tile(curves([0.8, 1.2]), (20_000, 1)))
    mapped = sf.Thermogram(TIMES, np.load(tmp_path / "curves.npy", mmap_mode="r"))
    expected = sf.fit_batch(sf.Thermogram(TIMES, np.array(mapped.signal[:20])), SLAB, PULSE, free=TWO)
    tracemalloc.start()
    batch = sf.fit_batch(mapped, SLAB, PULSE, free=TWO)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert batch.fallbacks == expected.fallbacks == {}
    assert peak < 30e6 + 20e6 * cores() < mapped.signal.nbytes
    np.testing.assert_allclose(batch.diffusivity, np.tile(expected.diffusivity, 2000), rtol=1e-9)


@pytest.mark.slow
def test_float32_is_within_a_twentieth_of_a_percent():
    signals = np.vstack([curves(np.geomspace(0.7, 1.4, 60), lossy=True), curves([20], noise=0.002)])
    double = sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE)
    with jax.enable_x64(False):
        single = sf.fit_batch(sf.Thermogram(TIMES, signals), sf.Slab(2e-3), sf.ExponentialPulse(1e-3))
    assert sum(single.fallbacks.values()) == sum(double.fallbacks.values()) <= 1
    assert single.diffusivity.dtype == np.float32
    assert single.ok.all()
    np.testing.assert_allclose(single.diffusivity, double.diffusivity, rtol=5e-4)


@pytest.mark.slow
def test_kernels_lower_for_cuda_without_a_host_callback(as_for_a_gpu, monkeypatch):
    batch = sf.Thermogram(TIMES[:500], curves([1.0, 1.1] * 10)[:, :500])
    calls = {}
    in_numpy = chunks._in_numpy

    def recorded(function, each, groups, per_core):
        rows, own, shared = groups[0]
        calls[function] = chunks._as_a_chunk, (chunks.own_part(each, rows), own), (function, shared)
        return in_numpy(function, each, groups, per_core)

    monkeypatch.setattr(chunks, "_in_numpy", recorded)
    assert sf.fit_batch(batch, SLAB, PULSE).fallbacks == {}
    assert len(calls) == 2
    each, common = split_batch(FitProblem.of(batch, SLAB, PULSE))
    as_for_a_gpu()
    for function, own, shared in (
        *calls.values(),
        (chunks.for_each_curve, (each, None), (fit_in_full, (converge, common))),
    ):
        arrays, rest = eqx.partition((own, shared), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def kernel(*leaves, function=function, structure=structure, rest=rest):
            return jax.tree.leaves(
                compiled(function)(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))
            )

        module = jax.export.export(jax.jit(kernel), platforms=["cuda"])(*leaves).mlir_module()
        assert "stablehlo.dot_general" in module
        assert not re.search(r"custom_call @\w*callback", module)
        assert all(
            "[HIGHEST, HIGHEST]" in line for line in module.splitlines() if "stablehlo.dot_general" in line
        )


def run_workers(folder, *argument_lists):
    """Each worker fits the same file, and must get what one device gets."""
    signals = curves(np.geomspace(0.7, 1.4, 601))
    signals[400] = curves([20])[0]
    np.save(folder / "curves.npy", signals)
    command = [sys.executable, Path(__file__).with_name("worker.py"), folder]
    local = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [subprocess.Popen([*command, *arguments], env=local) for arguments in argument_lists]
    try:
        assert [worker.wait(300) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    expected = sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE, free=TWO)
    assert expected.fallbacks == {}
    results = [np.load(folder / f"results{index}.npz") for index in range(len(workers))]
    for result in results:
        assert result["in_full"] == 0
        np.testing.assert_allclose(result["diffusivity"], expected.diffusivity, rtol=1e-4)
        np.testing.assert_allclose(result["uncertainty"], expected.uncertainty, rtol=1e-4)
    return results


@pytest.mark.slow
def test_two_devices(tmp_path):
    assert run_workers(tmp_path, [])[0]["devices"] == 2


@pytest.mark.slow
def test_two_processes_each_read_their_own_part(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert [result["devices"] for result in run_workers(tmp_path, [address, "0"], [address, "1"])] == [2, 2]


@pytest.mark.slow
def test_a_nonlinear_batch_is_what_fit_gives():
    laws = sf.Nonlinearity(300, conductivity=lambda kelvin: 300 / kelvin)
    options = {"nonlinear": laws, "solver": sf.FiniteVolume(21, 1e-7)}
    signals = 20 * curves([0.9, 1.0, 1.1])
    signals[1] = np.nan
    batch = sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE, **options)
    assert batch.fallbacks == {"the solver": 3}
    assert batch.status.tolist() == [sf.Status.OK, sf.Status.NOT_FINITE, sf.Status.OK]
    assert batch.value[2] == close(sf.fit(sf.Thermogram(TIMES, signals[2]), SLAB, PULSE, **options).value)


def test_another_length_and_other_free_parameters_compile_nothing():
    signals = curves(np.geomspace(0.7, 1.4, 60))
    sf.fit_batch(sf.Thermogram(TIMES, signals), SLAB, PULSE)
    shorter = sf.Thermogram(TIMES[:777], signals[:, :777])
    found = []
    assert compilations(lambda: found.append(sf.fit_batch(shorter, SLAB, PULSE, free=(*FOUR, "shift")))) == 0
    assert found[0].fallbacks == {}


def test_batches_on_two_threads_give_back_the_users_blas_threads():
    batch = sf.Thermogram(TIMES, curves(np.geomspace(0.7, 1.4, 40)))
    assert sf.fit_batch(batch, SLAB, PULSE).fallbacks == {}
    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(2) as pool:
        list(
            pool.map(lambda end: sf.fit_batch(batch, SLAB, PULSE, window=(0, end)), np.linspace(0.08, 0.1, 6))
        )
        assert {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"} == {2}
