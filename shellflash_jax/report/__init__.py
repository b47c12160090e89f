"""Tables, plots, JSON, CSV and HTML."""
