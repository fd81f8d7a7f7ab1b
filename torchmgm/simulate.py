"""Simulate tables whose graph is known.

Examples
--------
>>> from torchmgm.simulate import random_graph, random_model
>>> graph = random_graph(n_discrete=3, n_continuous=5, n_edges=8, max_degree=3)
>>> truth = random_model(graph, levels=[2, 2, 3])
>>> truth.sample(100).columns.tolist()
['z1', 'z2', 'z3', 'y1', 'y2', 'y3', 'y4', 'y5']
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .common.caller_state import with_own_errstate
from .estimators.support import checks
from .model.factors import Factors
from .model.parameters import Density, Parameters
from .simulation import generation, sampling
from .tables import Continuous, Discrete, Ordinal

__all__ = ["SimulatedModel", "random_graph", "random_model"]


@with_own_errstate
class SimulatedModel:
    """A known conditional Gaussian distribution, made by `random_model`.

    Attributes
    ----------
    nodes_ : ndarray of shape (d,)
        z1, z2, …, then any ratings r1, r2, … and counts n1, n2, …, and then y1, y2, …
    adjacency_ : bool ndarray of shape (d, d)
    levels_ : dict
        The levels 0, 1, … of each discrete variable. Level 0 is the reference.
    ordinal_, counts_ : list of str
        The names to declare when the model is fitted.
    parameters_ : Parameters
    """

    def __init__(self, density: Density, adjacency: np.ndarray, counts: Sequence[str] = ()) -> None:
        factors = density.factors
        self._density = density
        self.nodes_ = factors.names
        self.adjacency_ = adjacency
        self.levels_ = {
            name: list(range(count))
            for name, count in zip(factors.names, factors.levels, strict=True)
            if count
        }
        self.counts_ = list(counts)
        self.ordinal_ = [name for name in factors.names[factors.scored] if name not in counts]
        self.parameters_ = Parameters(density)

    def sample(
        self, n: int, random_state: Any = 0, method: str = "auto", sweeps: int = 300
    ) -> pd.DataFrame:
        """Draw `n` independent rows. Discrete columns of three or more levels are categorical.

        `method` is "exact", which lists the discrete states, "gibbs", which runs one chain a row
        for `sweeps` sweeps, or "auto", which lists them if there are at most 65,536, and no
        ordinal node or count.
        """
        table = sampling.sample(self._density, *checks.sampling(n, method, sweeps, random_state))
        many = {name: levels for name, levels in self.levels_.items() if len(levels) > 2}
        return table.astype({name: pd.CategoricalDtype(levels) for name, levels in many.items()})


def random_graph(
    n_discrete: int,
    n_continuous: int,
    n_edges: int,
    *,
    max_degree: int | None = None,
    cliques: Sequence[Sequence[int]] = (),
    random_state: Any = 0,
) -> np.ndarray:
    """A random adjacency matrix, with the discrete nodes first.

    Parameters
    ----------
    n_discrete, n_continuous : int
    n_edges : int
        The number of random edges, besides those of `cliques`. Each kind of edge that can occur
        does, if there are three edges or more.
    max_degree : int, optional
        No node has more random edges than this, and at least one has exactly as many.
    cliques : lists of node positions
        Complete subgraphs to plant.
    random_state : int or numpy.random.Generator
    """
    nodes = checks.whole("n_discrete", n_discrete, 0) + checks.whole(
        "n_continuous", n_continuous, 0
    )
    planted = np.zeros((nodes, nodes), bool)
    for clique in cliques:
        members = [checks.whole("A clique's node", node, 0) for node in clique]
        if max(members, default=0) >= nodes:
            raise ValueError(f"A clique names node {max(members)}, but there are {nodes} nodes.")
        planted[np.ix_(members, members)] = True
    np.fill_diagonal(planted, False)
    cap = None if max_degree is None else checks.whole("max_degree", max_degree)
    edges, random = checks.whole("n_edges", n_edges, 0), checks.generator(random_state)
    return planted | generation.random_edges(planted, n_discrete, edges, cap, random)


@with_own_errstate
def random_model(
    adjacency: Any,
    levels: Sequence[int],
    *,
    lambda_size: float = 1.0,
    eta_size: float = 1.0,
    phi_size: float = 2.0,
    interactions: bool = True,
    mixed_signs: bool = False,
    random_state: Any = 0,
    ordinal: Sequence[int] = (),
    counts: int = 0,
    theta_size: float = 0.3,
) -> SimulatedModel:
    """Random parameters on a graph, with every K_z positive definite.

    Parameters
    ----------
    adjacency : array of shape (d, d)
        Symmetric, with the discrete nodes first.
    levels : list of int
        The number of levels of each discrete node.
    lambda_size, eta_size, phi_size : float
        Non-zero λ, η and Φ lie within 10% of these magnitudes: the paper's c, a and b.
    interactions : bool
        Give each triangle of one discrete and two continuous nodes a Φ_j.
    mixed_signs : bool
        Give Φ either sign, as the paper says. By default it is positive, as its authors had it.
    random_state : int or numpy.random.Generator
    ordinal : list of int
        The number of levels of each ordinal node. These follow the discrete nodes.
    counts : int
        The number of counts, which follow those. Each is Poisson given the rest, up to 20.
    theta_size : float
        The size of their parameters, per deviation of both variables. A count's are 60% of it.
    """
    graph = np.asarray(adjacency) != 0
    if graph.ndim != 2 or not np.array_equal(graph, graph.T) or graph.diagonal().any():
        raise ValueError("adjacency must be a symmetric matrix with an empty diagonal.")
    if np.ndim(levels) != 1 or len(levels) > len(graph):
        raise ValueError("levels must list the number of levels of each discrete node, as [2, 3].")
    sizes = [checks.whole("Each of levels", size, 2) for size in levels]
    points = {
        f"r{j + 1}": checks.whole("Each of ordinal", size, 3) for j, size in enumerate(ordinal)
    }
    count_names = [f"n{j + 1}" for j in range(checks.whole("counts", counts, 0))]
    points |= dict.fromkeys(count_names, generation.LARGEST_COUNT + 1)
    if (taken := len(sizes) + len(points)) > len(graph):
        raise ValueError(f"levels, ordinal and counts name {taken} nodes, of only {len(graph)}.")
    discrete = [Discrete(f"z{j + 1}", tuple(range(size)), 0) for j, size in enumerate(sizes)]
    scored = [Ordinal(name, tuple(range(size))) for name, size in points.items()]
    continuous = [Continuous(f"y{j + 1}") for j in range(len(graph) - taken)]
    design = generation.Effects(
        checks.number("lambda_size", lambda_size),
        checks.number("eta_size", eta_size),
        checks.number("phi_size", phi_size),
        interactions,
        mixed_signs,
        checks.number("theta_size", theta_size),
        np.arange(taken - counts, taken),
    )
    factors = Factors((*discrete, *scored, *continuous))
    random = checks.generator(random_state)
    return SimulatedModel(
        generation.random_density(graph, factors, design, random), graph, count_names
    )
