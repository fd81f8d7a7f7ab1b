"""How long a step is: that of all subjects, a subject's own, or a wave of a shared schedule."""

import numpy as np
import pandas as pd

from ..common.notices import count, listing

LONGEST_STEP = 1.5  # usual steps: halfway to the gap that one missed measurement leaves
USUAL_SHARE = 0.1  # of all gaps, for the shortest that is so common to be the schedule's step
BY_WAVES = float("nan")  # the step of a schedule, on which each wave follows the one before
_GAPS_FOR_OWN_STEP = 10
_FEWEST_SHARING = 10  # subjects at the usual wave, for a schedule to be told from chance
_MOST_WAVES = 12  # of a panel. A longer schedule with few long gaps is a diary with weekends.
_MOST_LOST = 0.25  # of a diary's steps, where weekends make a fifth


def find_step(gaps: np.ndarray, times: np.ndarray, dated: bool) -> tuple[float, list[str]]:
    """From the `gaps` between a subject's rows, and all rows' `times`, if they have no days."""
    if not len(gaps):
        return 1.0, []
    step, uneven = _usual_step(gaps)
    waves, rows = np.unique(times, return_counts=True)
    least_share = USUAL_SHARE if len(waves) <= _MOST_WAVES else 0.5  # a panel may lose most people
    shared = len(waves) > 2 and rows.min() >= max(_FEWEST_SHARING, least_share * rows.max())
    lost = np.diff(waves) > LONGEST_STEP * np.diff(waves).min(initial=step)
    if shared and lost.any() and (len(waves) <= _MOST_WAVES or lost.mean() > _MOST_LOST):
        shown = waves - waves[0] if dated else waves
        return BY_WAVES, [
            f"The subjects share an uneven schedule: {'days ' * dated}"
            f"{listing(f'{wave:g}' for wave in shown)}. Each wave follows the one before it, "
            "and all such steps count alike."
        ]
    notice = (
        f"The times are uneven, with a median step of {_shown(step, dated)}. A row follows the one "
        f"before it if they are at most {_shown(LONGEST_STEP * step, dated)} apart, and all such "
        "steps count alike."
    )
    return step, [notice] * uneven


def own_steps(gaps: np.ndarray, subject: np.ndarray, step: float) -> tuple[np.ndarray, list[str]]:
    """For each gap between timestamps, its subject's step: `step`, unless its schedule is another.

    The lower quartile tells, since missed measurements only ever lengthen gaps.
    """
    by_subject = pd.Series(gaps).groupby(subject)
    short = by_subject.transform("quantile", 0.25).to_numpy()
    usual = by_subject.transform("median").to_numpy()
    differs = (short > LONGEST_STEP * step) | (LONGEST_STEP * usual < step)
    differs &= by_subject.transform("size").to_numpy() >= _GAPS_FOR_OWN_STEP
    if not differs.any():
        return np.full(len(gaps), step), []
    return np.where(differs, usual, step), [
        f"The step is {_shown(step, True)}, but about {_shown(np.median(usual[differs]), True)} "
        f"for {count(len(np.unique(subject[differs])), 'subject')}. Each has a step of its own, "
        "and all count alike."
    ]


def _usual_step(gaps: np.ndarray) -> tuple[float, bool]:
    """The step, and whether the gaps are uneven: not all multiples of it."""
    median = float(np.median(gaps))
    # Timestamps in days are exact only to some millionths of a short step.
    lengths, times = np.unique(np.round(gaps / median, 3), return_counts=True)
    common = lengths[times >= USUAL_SHARE * len(gaps)] * median
    for step in common[:1]:
        if np.allclose(gaps / step, np.round(gaps / step).clip(min=1), rtol=0.01):
            return float(step), False
    return median, True


def _shown(length: float, dated: bool) -> str:
    if not dated:
        return f"{length:.3g}"
    return f"{length:.3g} days" if length >= 1 else f"{length * 24 * 60:.3g} minutes"
