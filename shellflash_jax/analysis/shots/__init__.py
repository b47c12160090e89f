"""From one shot to its result."""
