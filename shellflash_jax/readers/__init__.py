"""Files in, curves and metadata out."""
