"""What a regression can hold: the `table` of terms, and a file for each kind of `expansion`."""

from .curves import Curves
from .expansion import Expansion
from .table import PRODUCT, STRAIGHT, Role, Terms

# The kinds that the tuned model searches, and that saved models may hold, by name.
EXPANSIONS: dict[str, type[Expansion]] = {Curves.kind: Curves}

__all__ = ["EXPANSIONS", "PRODUCT", "STRAIGHT", "Expansion", "Role", "Terms"]
