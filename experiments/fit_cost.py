"""One compiled four-parameter fit: against the SciPy baseline, and by kind of sample."""

import equinox as eqx
import numpy as np
from _common import baseline_seconds, describe_machine, timed
from cases import ALPHA, MEASURED, PULSE, SLAB, TIMES, shot

import shellflash_jax as sf

describe_machine()
metal = sf.Layer(7e-4, diffusivity=1.2e-4, volumetric_heat_capacity=3.4e6, contact_resistance=2e-6)
last = sf.Layer(5e-4, diffusivity=6e-5, volumetric_heat_capacity=2.5e6)
samples = {
    "slab": SLAB,
    "three layers": sf.LayeredWall([metal, sf.Layer(8e-4, volumetric_heat_capacity=2.4e6), last]),
    "disc": sf.Disc(2e-3, 1e-2, spot=6e-3, view=4e-3),
}
jobs = {
    name: (shot(sample, PULSE, ALPHA, biot=0.1, noise=0.01), sample, PULSE)
    for name, sample in samples.items()
}
if MEASURED.is_dir():
    (measured,) = sf.read(MEASURED / "tungsten" / "W_1_228.TXT")
    jobs["tungsten 228"] = measured.curve, sf.Slab(measured.thickness), measured.pulse

baseline = baseline_seconds(TIMES, np.array([shot(noise=0.02, seed=seed).signal for seed in range(50)]))
seconds = {name: timed(lambda job=job: sf.fit(*job), 51) for name, job in jobs.items()}
seconds["slab, under jit"] = timed(lambda fit=eqx.filter_jit(sf.fit): fit(*jobs["slab"]), 51)  # noqa: B008
print(f"SciPy baseline {1e3 * baseline:.1f} ms")
for name, (first, usual) in seconds.items():
    print(
        f"{name:16} {1e3 * usual:5.1f} ms {usual / baseline:5.2f} baseline fits "
        f"{usual / seconds['slab'][1]:5.1f} slab fits   compile {first:.1f} s"
    )
