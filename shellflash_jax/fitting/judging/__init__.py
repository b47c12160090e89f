"""What an optimum is worth: its uncertainty, and its tests against the curve and against what was stated."""
