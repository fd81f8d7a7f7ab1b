"""Tell the columns that describe genes from the samples, in a table with its variables in rows."""

import re
from collections.abc import Sequence
from typing import Any

from ..common.notices import quoted
from .spelling import MISSING, is_number

# What featureCounts, Salmon, RSEM, kallisto and BioMart write beside the samples.
_NAMES = re.compile(
    r"((gene|transcript|eff(ective)?)[ _.]?)?length|chr(om(osome)?)?|start|end|strand|"
    r"gc([ _.]?content)?|entrez([ _.]?gene)?([ _.]?id)?",
    re.I,
)


def annotation_places(
    names: Sequence[Any], columns: Sequence[Sequence[Any]], notices: list[str]
) -> list[int]:
    """The places of the `columns` that are no samples: by their names, or as text among numbers."""
    worded = [_is_text(cells) for cells in columns]
    among_numbers = sum(worded) < len(worded) / 2
    places = [
        place
        for place, name in enumerate(names)
        if _NAMES.fullmatch(str(name).strip()) or (among_numbers and worded[place])
    ]
    if len(places) == len(names):
        return []
    if places:
        notices.append(
            f"Left out {quoted([names[place] for place in places])}, which describe the variables "
            "and are no samples. If they are samples, rename them."
        )
    return places


def _is_text(cells: Sequence[Any]) -> bool:
    """Whether nearly all of some cells from top to bottom are words. A sample's traits are few."""
    spread = cells[:: max(1, len(cells) // 50)]
    filled = [
        text for cell in spread if cell == cell and (text := str(cell).strip()) not in MISSING
    ]
    return sum(not is_number(text) for text in filled) > 0.9 * len(filled)
