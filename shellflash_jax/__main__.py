"""`python -m shellflash_jax` is the `shellflash` command."""

from .cli.app import main

main()
