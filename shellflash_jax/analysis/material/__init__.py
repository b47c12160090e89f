"""Specific heat, conductivity and expansion."""
