"""What is wrong with a shot: the faults that are repaired, and those that make it suspect."""
