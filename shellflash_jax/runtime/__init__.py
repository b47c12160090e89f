"""How the code runs: on NumPy or under JAX, compiled once, cached on disk, and in chunks."""
