"""How often a wrong model passes as OK, and how often a right one does not, in `fit` and in a batch.

The command line may name the watched places.
"""

import sys

import numpy as np
from _common import describe_machine
from wrong_models import NOISES, PLACES, PULSE, TIMES, right_curves, slab_at, wrong_curves

import shellflash_jax as sf

describe_machine()
for place in sys.argv[1:] or PLACES:
    count = 100 if place == "front" else 500  # a gross misfit there takes a second to fit
    curves, statuses = wrong_curves(place, count, seed=1000)
    batch = sf.fit_batch(curves, slab_at(place), PULSE)
    print(
        f"{place:6} {len(statuses)} wrong: OK in fit {np.sum(statuses == 0)}, in a batch {np.sum(batch.ok)}; "
        f"statuses that differ {np.sum(statuses != batch.status)}",
        flush=True,
    )
    if place == "rear":
        _, statuses = wrong_curves(place, 300, seed=1000, loss="cauchy")
        print(f"  {len(statuses)} wrong, with Cauchy's loss: OK in fit {np.sum(statuses == 0)}", flush=True)
    for kind in NOISES:
        curves = right_curves(place, kind, 500, seed=1000)
        fits = (sf.fit(sf.Thermogram(TIMES, signal), slab_at(place), PULSE) for signal in curves.signal)
        statuses = np.array([int(one.status) for one in fits])
        batch = sf.fit_batch(curves, slab_at(place), PULSE)
        print(
            f"  500 right, {kind:20} MISFIT in fit {np.sum(statuses == sf.Status.MISFIT)}, in a batch "
            f"{np.sum(batch.status == sf.Status.MISFIT)}; "
            f"statuses that differ {np.sum(statuses != batch.status)}",
            flush=True,
        )
