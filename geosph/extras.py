"""Optional dependencies."""

from importlib import import_module
from typing import Any

from geosph.errors import GeosphError


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise GeosphError(
            f"{purpose} needs {package}, which geosph's extra {extra!r} provides. Run: pip install {package}"
        ) from None
