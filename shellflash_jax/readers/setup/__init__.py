"""Files that describe the measurement: samples, instruments and tables of properties."""
