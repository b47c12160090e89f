"""One file for each format of shots. Each gives channels, or None for a file that is not its own."""
