"""`fit_batch` against SciPy on 20,000 simulated curves, from NumPy input to results with uncertainties."""

import jax
import numpy as np
from _common import THICKNESS, baseline_seconds, describe_machine, timed
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, TWO

import shellflash_jax as sf

CURVES, CHECKED = 20_000, 200
rng = np.random.default_rng(0)
truth = ALPHA * 2 ** rng.uniform(-0.5, 0.5, CURVES)


def simulated(thickness: np.ndarray, times: np.ndarray, biot: float, shift: float = 0.0) -> np.ndarray:
    def one(arguments: tuple) -> jax.Array:
        diffusivity, thickness, times = arguments
        return sf.simulate(
            sf.FlashModel(sf.Slab(thickness), PULSE, diffusivity, 1.45, biot, shift=shift), times
        )

    clean = jax.lax.map(one, (truth, thickness, times), batch_size=100)
    return np.asarray(clean) + 0.02 * rng.standard_normal(times.shape)


describe_machine()
shared, same = np.tile(TIMES, (CURVES, 1)), np.full(CURVES, THICKNESS)
own_times, own_sizes = shared * rng.uniform(0.9, 1.1, (CURVES, 1)), same * rng.uniform(0.9, 1.1, CURVES)
plain = simulated(same, shared, 0)
rows = {
    "α and amplitude": (TIMES, plain, THICKNESS, TWO),
    "Biot and offset too": (TIMES, simulated(same, shared, 0.1), THICKNESS, FOUR),
    "own thickness": (TIMES, simulated(own_sizes, shared, 0.1), own_sizes, FOUR),
    "shift free": (TIMES, simulated(same, shared, 0.1, 2e-4), THICKNESS, (*FOUR, "shift")),
    "own times": (own_times, simulated(same, own_times, 0.1), THICKNESS, FOUR),
}
shapes = rng.standard_normal((len(TIMES), 32))
for name, (times, signals, sizes, free) in rows.items():

    def job(
        times: np.ndarray = times, signals: np.ndarray = signals, sizes: object = sizes, free: tuple = free
    ) -> sf.BatchResult:
        return sf.fit_batch(sf.Thermogram(times, signals), sf.Slab(sizes), PULSE, free=free)

    (first, seconds), found = timed(job, 5), job()
    baseline, projection = baseline_seconds(TIMES, plain[:100]) * CURVES, timed(lambda: plain @ shapes)[1]
    each_times, each_size = np.broadcast_to(times, signals.shape), np.broadcast_to(sizes, CURVES)
    fits = [
        sf.fit(sf.Thermogram(each_times[at], signals[at]), sf.Slab(each_size[at]), PULSE, free=free)
        for at in range(CHECKED)
    ]
    apart = max(abs(found.value[at] - one.value) / one.uncertainty for at, one in enumerate(fits))
    print(
        f"{name:20} {CURVES / seconds:8,.0f} curves/s {baseline / seconds:5.0f} "
        f"x baseline {seconds / projection:5.1f} projections, "
        f"first call {first:4.1f} s, from fit {apart:.3f} u, "
        f"covered {np.mean(abs(found.value - truth) < 1.96 * found.uncertainty):.1%}, "
        f"in full {sum(found.fallbacks.values())}"
    )
print(f"SciPy baseline {CURVES / baseline:.0f} fits/s")
small = timed(lambda: sf.fit_batch(sf.Thermogram(TIMES, plain[:100]), SLAB, PULSE, free=TWO), 31)[1]
print(f"100 curves, α and amplitude: {1e3 * small:.1f} ms")
for label, noise in (("noise from the data", None), ("noise given", 0.02)):
    seconds = timed(
        lambda noise=noise: sf.integral_estimate(sf.Thermogram(TIMES, plain), SLAB, PULSE, noise=noise)
    )[1]
    print(f"integral_estimate, {label}: {seconds / timed(plain.sum, 21)[1]:.1f} sums of the data")
