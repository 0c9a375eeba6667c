"""Importing what only some users have installed."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or raise an ``ImportError`` that says which extra ``purpose`` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module.partition(".")[0]}, from the "{extra}" extra of pyro-projnormal. '
            f'In a clone, run: pip install ".[{extra}]"'
        ) from error
