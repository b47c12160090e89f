"""Many curves at once: chunks, a reduced model, devices and hosts."""
