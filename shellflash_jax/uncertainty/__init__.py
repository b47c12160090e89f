"""Sensitivities, budgets, the Cramér–Rao bound and Monte Carlo checks."""
