"""Where a search begins: the curves that a sample can have, matched against the binned data."""
