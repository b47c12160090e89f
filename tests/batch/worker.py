"""Fits a folder's curves on two devices, or as one of two processes on the loopback address."""

import sys
from pathlib import Path

import jax
import numpy as np

import shellflash_jax as sf

folder, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
signals, index = np.load(Path(folder, "curves.npy")), int(cluster[1]) if cluster else 0
if cluster:
    jax.distributed.initialize(
        coordinator_address=cluster[0],
        coordinator_bind_address=cluster[0],
        num_processes=2,
        process_id=index,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
    )
    signals[slice(0, 301) if index else slice(301, None)] = np.nan  # the other's part
else:
    jax.config.update("jax_num_cpu_devices", 2)

curves = sf.Thermogram(np.linspace(0, 0.1, 1001), signals)
result = sf.fit_batch(curves, sf.Slab(2e-3), sf.ExponentialPulse(1e-3), free=("diffusivity", "amplitude"))
np.savez(
    Path(folder, f"results{index}"),
    diffusivity=result.diffusivity,
    uncertainty=result.uncertainty,
    in_full=sum(result.fallbacks.values()),
    devices=jax.device_count(),
)
