"""From a diary to rows beside their lags, with a notice for all that happens on the way."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...common.notices import count, listing, quoted
from ...model.problems.settings import Settings
from ...series.arrows import FEWEST_CLUSTERS, TemporalFit
from ...series.diary import Roles, answered, refuse_wide_panel, timeline_of
from ...series.gaps import impute_in_time
from ...series.lagged import Lagged
from ...series.timeline import Timeline
from ...tables import Table, find_column
from ..support.feedback import announce
from ..support.recipes import TunedRecipe

_FEWEST_ROWS = 10  # that have a lag, beyond those that the baselines use up


def roles_of(frame: pd.DataFrame, subject: Any, day: Any, time: Any) -> list[Hashable]:
    """The columns that these arguments name, as `Roles`."""
    *bursts, day = day if isinstance(day, list) and day else [day]
    given = [("subject", subject), ("day", day), ("time", time), *(("day", x) for x in bursts)]
    return [None if name is None else find_column(frame, name, role) for role, name in given]


def prepare_rows(
    recipe: TunedRecipe, frame: pd.DataFrame, roles: Roles, lags: int
) -> tuple[Table, Settings, Timeline]:
    """The coded table, and the timeline of its rows."""
    coding = recipe.options.coding
    if coding.frequency_weights:
        raise ValueError("Rows in time have no weights. Leave out frequency_weights.")
    refuse_wide_panel(frame, roles)
    timeline = timeline_of(frame, roles)
    frame, missed = answered(frame.drop(columns=[x for x in roles if x is not None]), timeline)
    notices = [*timeline.notices]
    if missed.any():
        notices.append(f"Took {count(missed.sum(), 'empty row')} for missed measurements.")
    rows = np.flatnonzero(~missed & (timeline.subject >= 0))
    announce(notices)
    coding = replace(coding, clustered=roles[0] is not None, cluster_option="subject")
    options = replace(recipe.options, coding=coding, row_order=False, imputes=False)
    table, settings = replace(recipe, options=options).prepare(frame.iloc[rows], None, None)
    table = replace(table, notices=(*notices, *table.notices))
    timeline = timeline.take(rows[table.rows])
    return impute_in_time(table, timeline, lags), settings, timeline


def with_lags(table: Table, timeline: Timeline, lags: int, detrend: bool) -> Lagged:
    has_lags = timeline.earlier(lags)[-1] >= 0
    rows, subjects = int(has_lags.sum()), len(np.unique(timeline.subject[has_lags]))
    two_waves = lags == 1 and rows == subjects > _FEWEST_ROWS
    if rows - subjects < _FEWEST_ROWS and not two_waves:
        incomplete = "".join(f" {own}" for own in table.notices if "as incomplete" in own)
        raise ValueError(
            f"Too few rows directly follow {count(lags, 'other')}: {rows:,} of {len(has_lags):,}, "
            f"in {count(subjects, 'subject')}. A subject needs {lags + 2} rows in a run to be of "
            f"use. Check --subject, --day and --time{', or use fewer --lags' * (lags > 1)}."
            f"{incomplete}{' To keep those rows, use --missing impute.' * bool(incomplete)}"
        )
    lagged = Lagged.of(table, timeline, lags, detrend)
    if len(lagged.nodes) < 2:
        raise ValueError(
            "A temporal graph needs at least 2 columns that change from one row to the next, and "
            f"the table has {len(lagged.nodes)}."
        )
    return lagged


def explain(
    table: Table, timeline: Timeline, lagged: Lagged, found: TemporalFit, unseen: np.ndarray
) -> list[str]:
    """The notices about the lags and their tests."""
    rows, subjects = len(table.rows), int(timeline.subject.max()) + 1
    names = np.array([variable.name for variable in table.nodes], object)
    notices, with_lag = [*lagged.notices], int(lagged.baselines.subject.max()) + 1
    if rows - len(lagged.rows) > lagged.lags:  # the start of a single series goes without saying
        notices.append(
            f"{len(lagged.rows):,} of {rows:,} rows have a lag. The other "
            f"{rows - len(lagged.rows):,} come too soon after a start, a night or a gap, and only "
            "predict later ones."
            + f" No row has a lag in {count(subjects - with_lag, 'subject')}."
            * (with_lag < subjects)
        )
    if with_lag == len(lagged.rows):
        notices.append(
            "With two waves, the arrows are a cross-lagged graph. It cannot tell change within "
            "people from lasting differences between them, which needs three waves or more."
        )
    if len(daily := np.unique(lagged.daily.node)):
        notices.append(
            f"No arrows for {quoted(names[daily])}: each changes only from day to day. They are "
            "held fixed, and their links are in the contemporaneous graph."
        )
    if len(still := np.delete(names, np.r_[lagged.nodes, daily])):
        notices.append(
            f"No arrows for {quoted(still)}: the subject, the time or the row before settles each. "
            "A column that is constant within subjects is in the graph between them."
        )
    if unseen.any():
        arrows = (f"{names[one]!r} → {names[other]!r}" for one, other in np.argwhere(unseen.any(0)))
        notices.append(
            f"Not tested, since hardly any subject answered both a step apart: {listing(arrows)}."
        )
    if 1 < subjects < FEWEST_CLUSTERS:
        notices.append(
            f"With {subjects} subjects, the tests speak of these subjects alone, and there is no "
            f"graph between subjects. Both need {FEWEST_CLUSTERS}."
        )
    if not found.converged:
        now, before = lagged.now[0], lagged.past[0][:, : len(lagged.node)]
        memory = (now * before).sum(0) / np.square(before).sum(0).clip(min=1e-12)
        slowest = dict.fromkeys(names[lagged.node[np.argsort(-memory)]])
        notices.append(
            "The correction for short series did not converge, as with three waves or very long "
            f"memories. Arrows may be biased. The slowest to change are {quoted([*slowest][:3])}: "
            "make such columns covariates (--covariates), or leave them out (--exclude), and "
            "trust the arrows that stay."
        )
    return announce(notices) + found.failures.report(names[lagged.node], "testing arrows")
