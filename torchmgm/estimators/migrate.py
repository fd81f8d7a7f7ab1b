"""Turn the models of formats 1 to 3 into format 4. docs/format.md lists the formats."""

import re
from dataclasses import replace

import numpy as np

from ..common.keys import PairTable
from ..common.notices import Notice
from ..common.records import Arrays, to_arrays
from ..model.factors import Factors
from ..model.fitted_graphs import FittedGraphs
from ..resampling.fingerprints import with_current_tallies

_MATRICES = {
    "strengths": "strength",
    "signs": "sign",
    "p_values": "p_value",
    "q_values": "q_value",
    "local_rates": "local_rate",
}
_NOTICES = {
    "incomplete": r"Left out (?P<lost>[\d,]+) of (?P<rows>[\d,]+) rows as incomplete",
    "imputed": r"Imputed (?P<cells>[\d,]+) cell",
}


def migrated(
    factors: Factors, notices: list[str], arrays: Arrays
) -> tuple[Factors, list[str], Arrays]:
    arrays = with_current_tallies(arrays, len(arrays.get("kappas", [1])))
    if "loss" in arrays:
        arrays = _with_current_fits(factors, arrays)
    if "p_values" in arrays and "strengths" in arrays:  # the tuned model, from format 2
        unasked = tuple(
            pair for pair in factors.rules.forbidden if np.isnan(arrays["p_values"][pair])
        )
        factors = replace(factors, rules=replace(factors.rules, unasked=unasked))
        pairs, triples = np.zeros((2, 0), int), np.zeros((3, 0), int)
        # Format 2 knew no curves, completion, stand-ins or named moderators.
        arrays = {"shaped": pairs, "shapes": np.zeros(0, str), "completing": pairs} | arrays
        arrays = {"stand_ins": triples, "moderations": triples, "moderated_slopes": pairs} | arrays
    if "strengths" in arrays:
        arrays = arrays | to_arrays(_table_of_pairs(factors, arrays), "pairs_")
    return factors, [*map(_as_record, notices)], arrays


def _with_current_fits(factors: Factors, arrays: Arrays) -> Arrays:
    """Format 1 had no ordinal nodes, and format 3 a matrix of signs."""
    arrays = {
        "thresholds": np.zeros((*arrays["loss"].shape, 0)),
        "expansions": np.zeros(0, str),
    } | arrays
    if "tested_signs" in arrays:
        keys = FittedGraphs.from_arrays(factors, arrays).keys
        arrays["tested_signs"] = arrays["tested_signs"].take(keys)
    return arrays


def _table_of_pairs(factors: Factors, arrays: Arrays) -> PairTable:
    one, other = factors.pairs()
    figures = {new: arrays[old][one, other] for old, new in _MATRICES.items() if old in arrays}
    return PairTable(factors.node_count, one * factors.node_count + other, figures)


def _as_record(notice: str) -> str:
    for kind, pattern in _NOTICES.items():
        if found := re.match(pattern, notice):
            return Notice(
                notice,
                kind,
                **{name: int(text.replace(",", "")) for name, text in found.groupdict().items()},
            )
    return notice
