"""A model and times in, the rear face's rise out."""
