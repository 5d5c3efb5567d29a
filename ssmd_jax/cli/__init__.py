"""The `ssmd-jax` command. Needs the `cli` extra."""

from ssmd_jax.cli._main import main

__all__ = ["main"]
