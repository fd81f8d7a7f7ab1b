"""Undo the bias that taking out subjects' means gives to slopes on lags (Nickell, 1981).

A subject's mean holds each of its innovations, and later lags follow those. So centred lags and
innovations are correlated, by an amount that the slopes and the innovations' covariance determine.
The slopes are solved for with that amount taken off their normal equations: the bias-corrected
method of moments of Breitung, Kripfganz and Hayakawa (2022).
"""

from typing import NamedTuple

import numpy as np

from .baselines import Baselines

_LONGEST_MEMORY = 50  # steps. Where series are longer, the bias is small anyway.
_MOST_ROUNDS = 100
_TOLERANCE = 1e-5  # of a standardised slope
_MOST_ROOT = 0.99  # the correction is that of a process that does not explode
_NUDGE = 1e-3


class Correction(NamedTuple):
    shift: np.ndarray  # (lagged columns, columns): to add to the least-squares slopes
    inflation: float  # of their variance
    converged: bool


def correct_slopes(
    now: np.ndarray, past: np.ndarray, baselines: Baselines, previous: np.ndarray
) -> Correction:
    """For residuals `now` (rows, columns) and `past` (rows, lags × columns) of `baselines`.

    `previous` gives the one of these rows that each follows, or −1.
    """
    overlaps = _overlaps(baselines, previous)
    inverse = np.linalg.pinv(past.T @ past, hermitian=True, rcond=1e-8)
    plain = inverse @ (past.T @ now)
    residuals = now - past @ plain
    squares, gram = residuals.T @ residuals, past.T @ past

    def shift_at(slopes: np.ndarray) -> np.ndarray:
        off = slopes - plain
        covariance = (squares + off.T @ gram @ off) / (len(now) - baselines.degrees)
        return inverse @ _expected_moments(slopes, covariance, overlaps)

    shift = np.zeros_like(plain)
    for _ in range(_MOST_ROUNDS):
        before, shift = shift, shift_at(plain + shift)
        if converged := bool(np.abs(shift - before).max() < _TOLERANCE):
            break
    # An error in a slope moves its own correction too. This is the mean of that feedback.
    nudge = _NUDGE * np.random.default_rng(0).choice([-1.0, 1.0], plain.shape)
    moved = shift_at(plain + shift + nudge) - shift_at(plain + shift - nudge)
    feedback = np.clip((moved * nudge).sum() / (2 * np.square(nudge).sum()), 0, 0.9)
    return Correction(shift, float(1 / (1 - feedback) ** 2), converged)


def _overlaps(baselines: Baselines, previous: np.ndarray) -> list[float]:
    """For each distance, how much of an innovation the baselines move into the row so far on."""
    rows = earlier = np.arange(len(previous))
    found = []
    while len(found) < _LONGEST_MEMORY and (reached := previous[earlier] >= 0).any():
        rows, earlier = rows[reached], previous[earlier[reached]]
        found.append(baselines.overlap(rows, earlier))
    return found


def _expected_moments(
    slopes: np.ndarray, covariance: np.ndarray, overlaps: list[float]
) -> np.ndarray:
    """Minus the expected inner products of the centred lags with the innovations."""
    lagged, columns = slopes.shape
    companion = np.vstack([slopes.T, np.eye(lagged - columns, lagged)])
    companion *= _MOST_ROOT / max(np.abs(np.linalg.eigvals(companion)).max(), _MOST_ROOT)
    response, total = np.eye(lagged, columns) @ covariance, np.zeros_like(slopes)
    for overlap in overlaps:
        total += overlap * response
        response = companion @ response
    return total
