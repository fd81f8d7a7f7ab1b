"""ROC curves for the paper's graph simulations. Replicates are the solver's sample axis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from benchmarks.workloads import cliques_model

from torchmgm import MixedGraphicalModel
from torchmgm.common.keys import as_matrices
from torchmgm.estimators.support.options import Options, Purpose
from torchmgm.model.problems.regressions import NodeRegressions
from torchmgm.simulate import SimulatedModel, random_graph, random_model
from torchmgm.simulation.recovery import SCOPES, edge_counts, parameter_counts

from .pseudolikelihood import PseudoLikelihood

BINARY, ROWS, CHUNK = 10, 100, 20
MAX_FPR = dict.fromkeys(SCOPES, 0.1) | {"parameters": 0.005}
GRID = (np.arange(100) + 0.5) / 100  # of each scope's range of FPR
METHODS = {
    "weighted": {},
    "lasso": {"penalty": "lasso"},
    "pairwise": {"interactions": False},
    "group": {"penalty": "group"},
    "joint": None,
    "joint, calibrated": None,
}

# Takes a strength and the replicates still going, and returns (replicates, scopes, 4) counts.
Step = Callable[[float, np.ndarray], np.ndarray]


def truth(setting: str, continuous: int, seed: int) -> SimulatedModel:
    """Each replicate has its own graph and parameters."""
    if setting == "cliques":
        return cliques_model(continuous, seed)
    plain = setting == "main effects"
    edges, degree = (125, 6) if plain else (80, int(setting.split()[1]))
    edges = edges * (BINARY + continuous) // 100
    graph = random_graph(BINARY, continuous, edges, max_degree=degree, random_state=seed)
    return random_model(graph, [2] * BINARY, interactions=not plain, random_state=seed)


@dataclass
class Curves:
    """One method on one setting."""

    tpr: np.ndarray  # (replicates, scopes, GRID)
    unconverged: int


def run(truths: list[SimulatedModel], standardize: bool, method: str, device: str) -> Curves:
    """Follow each replicate's path until every kind of edge has passed its largest FPR."""
    tables = np.stack(
        [model.sample(ROWS, seed).to_numpy(float) for seed, model in enumerate(truths)]
    )
    if standardize:
        y = tables[:, :, BINARY:]
        y[:] = (y - y.mean(1, keepdims=True)) / y.std(1, keepdims=True)
    curves, failures = [], [0]
    for first in range(0, len(truths), CHUNK):
        chunk = truths[first : first + CHUNK], tables[first : first + CHUNK]
        if METHODS[method] is None:
            entry, step = _joint(*chunk, calibrated=method != "joint")
        else:
            entry, step = _separate(*chunk, METHODS[method] | {"device": device}, failures)
        curves += _follow(entry, step, len(chunk[0]))
    return Curves(np.array(curves), failures[0])


def _follow(entry: float, step: Step, replicates: int) -> list[np.ndarray]:
    going = np.ones(replicates, bool)
    points = [[np.zeros((2, len(SCOPES)))] for _ in range(replicates)]
    limits = np.array([MAX_FPR[scope] for scope in SCOPES])
    for strength in entry * 0.88 ** np.arange(1, 60):
        counts = step(strength, going)
        for replicate in np.flatnonzero(going):
            tp, fp, positives, negatives = counts[replicate].T
            points[replicate].append(np.stack([fp / negatives / limits, tp / positives]))
            going[replicate] = (fp / negatives < limits)[1:].any()
        if not going.any():
            break
    curves = []
    for path in points:
        scopes = np.array(path).transpose(2, 1, 0)
        curves.append(
            np.array([np.interp(GRID, *scope[:, np.lexsort(scope[::-1])]) for scope in scopes])
        )
    return curves


def _counts(model: SimulatedModel, graph: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    parameters = parameter_counts(model._density, 0 * nodes[0], nodes, 1)
    return np.vstack([parameters, edge_counts(model._density, model.adjacency_, graph[None])[0]])


def _separate(
    truths: list[SimulatedModel], tables: np.ndarray, settings: dict, failures: list[int]
) -> tuple[float, Step]:
    model = MixedGraphicalModel(standardize=False, **settings)
    regressions = NodeRegressions(
        *Options.of(model).prepare(pd.DataFrame(np.vstack(tables)), None, None, Purpose())
    )
    walk = regressions.walk(list(np.arange(len(tables) * ROWS).reshape(-1, ROWS)))

    def step(rho: float, going: np.ndarray) -> np.ndarray:
        fits = regressions.read(walk.solve([rho], going[:, None, None]))
        failures[0] += int(fits.estimates.failures().counts.sum())
        nodes, fit = fits.factors.node[fits.density_terms.factors], fits.density_terms.fit
        graphs = as_matrices(fits.keys, fits.keys >= 0, fits.factors.node_count, len(truths))
        return np.stack([_counts(t, graphs[i], nodes[:, fit == i]) for i, t in enumerate(truths)])

    return walk.entry(), step


def _joint(
    truths: list[SimulatedModel], tables: np.ndarray, calibrated: bool
) -> tuple[float, Step]:
    path = PseudoLikelihood(tables, BINARY, calibrated)

    def step(strength: float, going: np.ndarray) -> np.ndarray:
        counts = []
        for model, graph in zip(truths, path.solve(strength, going), strict=True):
            one, other = np.nonzero(np.triu(graph))
            counts.append(_counts(model, graph, np.stack([0 * one - 1, one, other])))
        return np.stack(counts)

    return path.entry(), step
