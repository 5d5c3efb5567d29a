"""Imports of the optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This feature needs {module}, which is not installed. In the ssmd_jax source "
            f'folder, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
