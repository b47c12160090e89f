"""Noise models, their estimation from residuals, and the likelihood."""
