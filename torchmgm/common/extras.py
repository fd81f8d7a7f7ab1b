"""Import optional libraries, naming the extra that brings a missing one."""

from importlib import import_module
from typing import Any


class MissingExtra(ImportError, ValueError):
    """An optional library is not installed."""


def require(module: str, extra: str, purpose: str) -> Any:
    """The module, which `purpose` needs and `extra` installs."""
    try:
        return import_module(module)
    except ImportError:
        package = "liac-arff" if module == "arff" else module.split(".")[0]
        raise MissingExtra(
            f"{purpose} needs the '{extra}' extra. In torchmgm's source folder, run: "
            f'pip install ".[{extra}]"  (or just: pip install {package})'
        ) from None
