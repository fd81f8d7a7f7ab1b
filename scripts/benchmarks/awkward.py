"""Tables that break the model's assumptions as real ones do, each with its true graph."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

Random = np.random.Generator


class Case(NamedTuple):
    """A table, its true edges, and what `fit` is told about its rows."""

    table: pd.DataFrame
    edges: frozenset = frozenset()
    ignored: str | None = None  # a column whose edges count as neither true nor false
    groups: np.ndarray | None = None
    weights: np.ndarray | None = None


def _named(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values).add_prefix("x")


def autoregression(random: Random, rows: int, columns: int, r: float = 0.5) -> Case:
    """Normal columns of correlation r^distance, so that only neighbours are joined."""
    distance = np.abs(np.subtract.outer(*[np.arange(columns)] * 2))
    table = _named(random.multivariate_normal(np.zeros(columns), r**distance, rows))
    return Case(table, frozenset(map(frozenset, zip(table, table.columns[1:], strict=False))))


def _bent(random: Random, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Case:
    case = autoregression(random, 800, 12, 0.6)
    return case._replace(table=change(case.table))


def _mixed(random: Random, rows: int) -> pd.DataFrame:
    flags = pd.DataFrame(random.random((rows, 6)) < 0.3).add_prefix("z")
    levels = pd.DataFrame(random.choice(list("abcd"), (rows, 3))).add_prefix("k")
    return pd.concat([_named(random.normal(size=(rows, 10))), flags, levels], axis=1)


def _rare_levels(random: Random) -> Case:
    chances = 0.6 ** np.arange(12)
    codes = random.choice(12, (400, 12), p=chances / chances.sum())
    return Case(_named(codes).map("level {}".format))


def _shared_spread(random: Random) -> Case:
    """Independent given a column that sets the spread of them all."""
    size = random.normal(size=500)
    table = _named(random.normal(size=(500, 14)) * np.exp(0.4 * size)[:, None])
    return Case(table.assign(size=size), ignored="size")


def _uneven_clusters(random: Random) -> Case:
    school = np.repeat(np.arange(30), random.integers(3, 60, 30))
    latent = random.normal(size=(30, 14))[school] + 0.6 * random.normal(size=(len(school), 14))
    table = _named(latent[:, :8]).join(pd.DataFrame(latent[:, 8:] > 0.3).add_prefix("z"))
    return Case(table.assign(kind=random.choice(list("abc"), 30)[school]), groups=school)


def _wild_rows(random: Random) -> Case:
    case = autoregression(random, 400, 12)
    case.table.iloc[:3] += random.choice([-1, 0, 1], (3, 12)) * 100
    return case


def _gaps_by_a_column(random: Random) -> Case:
    case = autoregression(random, 800, 10, 0.6)
    gaps = random.random((800, 10)) < np.where(case.table["x0"] > 0, 0.4, 0.1)[:, None]
    gaps[:, 0] = False
    return case._replace(table=case.table.mask(gaps))


def _redundant(random: Random) -> Case:
    """Ten columns that say much the same, and thirty that each follow their sum."""
    items = random.normal(size=(300, 1)) + 0.6 * random.normal(size=(300, 10))
    outcomes = 0.15 * items.sum(1, keepdims=True) + random.normal(size=(300, 30))
    table = _named(np.c_[items, outcomes[:, :15], outcomes[:, 15:] > 0])
    pairs = (
        frozenset([item, other]) for item in table.columns[:10] for other in table if other != item
    )
    return Case(table, frozenset(pairs))


CASES: dict[str, Callable[[Random], Case]] = {
    "Cauchy": lambda random: Case(_named(random.standard_cauchy((300, 20)))),
    "97% zeros": lambda random: Case(
        _named(random.gamma(2, size=(400, 20)) * (random.random((400, 20)) < 0.03))
    ),
    "rare flags": lambda random: Case(_named(random.random((400, 30)) < 0.02)),
    "rare levels": _rare_levels,
    "30 mixed rows": lambda random: Case(_mixed(random, 30)),
    "survey weights": lambda random: Case(
        _mixed(random, 600), weights=random.lognormal(0, 1.2, 600)
    ),
    "shared spread": _shared_spread,
    "uneven clusters": _uneven_clusters,
    "mixed, with gaps": lambda random: Case(
        _mixed(random, 300).mask(random.random((300, 19)) < 0.2)
    ),
    "redundant columns": _redundant,
    "tight chain, 80 rows": lambda random: autoregression(random, 80, 40, 0.9),
    "chain, wild rows": _wild_rows,
    "chain, cubed": lambda random: _bent(random, lambda table: table**3),
    "chain, mild skew": lambda random: _bent(random, lambda table: np.exp(0.35 * table)),
    "chain, gaps by a column": _gaps_by_a_column,
}
