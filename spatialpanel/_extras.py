"""Optional packages."""

import importlib
from types import ModuleType

from spatialpanel.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]}, which is not installed. "
            f"Install spatialpanel with the extra [{extra}]: spatialpanel[{extra}]."
        ) from error
