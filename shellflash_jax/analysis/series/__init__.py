"""Repeats, their mean, and the curve through the means."""
