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
_MOST_ROUNDS = 300
_TOLERANCE = 1e-5  # of the standardised slopes
_SETTLED = 1e-3  # far under their standard errors
_MOST_ROOT = 0.99  # the correction is that of a process that does not explode
_CLEAR = (2.0, 5.0)  # z-scores, between which a slope counts more and more in the correction
_RUNAWAY = 3.0  # times the shortest step so far
_NUDGE = 1e-3


class Correction(NamedTuple):
    shift: np.ndarray  # (lagged columns, columns): to add to the least-squares slopes
    inflation: float  # of the variance of the residuals' correlations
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

    errors = np.sqrt(np.outer(np.diag(inverse), np.diag(squares)) / len(now)).clip(min=1e-9)
    own_lags = np.eye(len(plain), plain.shape[1])

    def clear(slopes: np.ndarray) -> np.ndarray:
        """The noise of the others would feed back on itself, and in short series without end."""
        return slopes * np.maximum(np.interp(np.abs(slopes) / errors, _CLEAR, [0, 1]), own_lags)

    # With three waves the equations may have no solution. Then the nearest miss is kept.
    shift = trial = np.zeros_like(plain)
    least = np.inf
    for _ in range(_MOST_ROUNDS):
        further = shift_at(clear(plain + trial))
        if (moved := float(np.linalg.norm(further - trial))) < least:
            shift, least = further, moved
        if least < _TOLERANCE or moved > _RUNAWAY * least:
            break
        trial = further
    # An error in a slope moves its own correction too, and so the residuals, by this share.
    nudge = _NUDGE * np.random.default_rng(0).choice([-1.0, 1.0], plain.shape)
    answer = shift_at(clear(plain + shift) + nudge) - shift_at(clear(plain + shift) - nudge)
    feedback = np.clip((answer * nudge).sum() / (2 * np.square(nudge).sum()), 0, 0.9)
    return Correction(shift, float(1 / (1 - feedback)), least < _SETTLED)


def _overlaps(baselines: Baselines, previous: np.ndarray) -> list[float]:
    """For each distance, how much of an innovation the baselines move into the row so far on."""
    rows = earlier = np.arange(len(previous))
    found: list[float] = []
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
