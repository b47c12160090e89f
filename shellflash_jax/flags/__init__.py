"""Settings as text with units, as the command line and a list of shots give them.

Importing this loads no JAX.
"""
