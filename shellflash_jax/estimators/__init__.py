"""A curve in, an estimate out."""
