"""Geometries, pulses, models and curves: Equinox modules in SI units."""
