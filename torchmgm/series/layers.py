"""The tables of the contemporaneous graph and of the graph between subjects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..tables import Coding, Continuous, Discrete, Table, prepare
from .arrows import TemporalFit
from .lagged import Lagged

FEWEST_SUBJECTS = 10  # for a graph of their means
# Contemporaneous tests are taken across subjects if each node can have some neighbours by then.
_FEWEST_CLUSTERS = 20


def steady_columns(frame: pd.DataFrame, subject: np.ndarray) -> np.ndarray:
    """(columns,): those that have one value for each of several subjects."""
    if subject.max(initial=0) == 0:
        return np.zeros(frame.shape[1], bool)
    known = frame[subject >= 0]
    firsts = known.groupby(subject[subject >= 0]).transform("first")
    return np.array(
        [
            bool(((own := known.iloc[:, place]).isna() | (own == firsts.iloc[:, place])).all())
            for place in range(frame.shape[1])
        ]
    )


def innovations(table: Table, lagged: Lagged, found: TemporalFit) -> Table:
    """What is new at each moment.

    A number is replaced by its residual. Any other node stays as it is, and what its past and its
    baselines predict of it becomes a covariate.
    """
    daily = lagged.daily
    nodes = np.union1d(lagged.nodes, daily.node).tolist()
    own = table.take(lagged.rows)
    cells = (own.cells[None] if own.imputations is None else own.imputations)[:, nodes]
    variables = [table.variables[node] for node in nodes]
    residuals = found.residuals
    if len(daily.node):  # their own part goes back in, so that their links can be seen
        slopes = np.linalg.lstsq(lagged.past[0], lagged.now[0] - residuals[0], rcond=None)[0]
        residuals = residuals + daily.values @ (daily.on_now - daily.on_past @ slopes)
    residuals = residuals.swapaxes(1, 2)
    kept = np.ones(len(lagged.node), bool)
    for place, variable in enumerate(variables):
        if isinstance(variable, Continuous) and nodes[place] in daily.node:
            cells[:, place] = _standardized(daily.values[:, daily.node.searchsorted(nodes[place])])
            variables[place] = Continuous(variable.name)
        elif isinstance(variable, Continuous):
            column = int(lagged.node.searchsorted(nodes[place]))
            cells[:, place], kept[column] = _standardized(residuals[:, column]), False
            variables[place] = Continuous(variable.name)
    expected = _standardized((lagged.raw.swapaxes(1, 2) - residuals)[:, kept])
    owners = lagged.node[kept]
    turns = np.arange(len(owners)) - owners.searchsorted(owners)
    variables += [
        Continuous(f"expected {table.variables[node].name}{f' {turn + 1}' if turn else ''}")
        for node, turn in zip(owners, turns, strict=True)
    ]
    cells = np.concatenate([cells, expected], axis=1)
    subject = lagged.baselines.subject
    clustered = subject.max() + 1 >= _FEWEST_CLUSTERS
    # In short series, the errors of the slopes at both ends of a pair pass into its residuals.
    inflation = found.inflation * (1 if clustered else len(subject) / lagged.free_rows)
    return replace(
        own,
        inflation=inflation,
        variables=tuple(variables),
        cells=cells[0],
        notices=(),
        gaps=None if own.gaps is None else np.pad(own.gaps[nodes], ((0, len(owners)), (0, 0))),
        groups=subject if clustered else None,
        imputations=None if own.imputations is None else cells,
        covariates=len(owners),
        rules=table.rules.among(nodes),
        moderators=tuple(nodes.index(node) for node in table.moderators if node in nodes),
    )


def _standardized(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(-1, keepdims=True)
    return centred / centred.std(-1, keepdims=True).clip(min=1e-12)


def subject_means(table: Table, subject: np.ndarray, moving: np.ndarray) -> Table | None:
    """A row for each subject, of the nodes that are `moving` and of all that are steady.

    Of two levels it has the share of the higher, and of more the commonest. None if too few differ.
    """
    means, discrete, covariates = {}, [], []
    for place, (variable, cells) in enumerate(zip(table.variables, table.cells, strict=True)):
        mean = np.bincount(subject, cells) / np.bincount(subject)
        steady = np.allclose(cells, mean[subject])
        if not steady and place not in moving:
            continue
        if isinstance(variable, Discrete) and (steady or len(variable.levels) > 2):
            times = np.zeros((len(mean), len(variable.levels)))
            np.add.at(times, (subject, cells.astype(int)), 1)
            mean = variable.decode(times.argmax(1))
            discrete.append(variable.name)
        means[variable.name] = mean
        covariates += [variable.name] * (place >= len(table.nodes))
    frame = pd.DataFrame(dict(enumerate(means.values()))).set_axis(
        pd.Index(list(means), tupleize_cols=False), axis=1
    )
    differing = frame.nunique() > 1
    if len(frame) < FEWEST_SUBJECTS or differing.drop(covariates).sum() < 2:
        return None
    names = [[table.variables[node].name for node in pair] for pair in table.rules.forbidden]
    coding = Coding(
        discrete,
        [name for name in means if name not in discrete],
        covariates=covariates,
        forbidden=[pair for pair in names if means.keys() >= {*pair}],
    )
    return prepare(frame, coding)
