"""A curve in, an estimate out. One file for each method."""
