"""Each claim of the paper's section 3 as a paired difference, with a verdict."""

import numpy as np

from torchmgm.simulation.recovery import SCOPES

from . import graphs, hierarchy

SAME = 0.02  # a difference in mean TPR that counts as none
Results = dict[tuple[str, str, str], graphs.Curves]  # by setting, scaling and method
SCALINGS = ("raw Y", "standardised Y")

# setting, scope, and the method that the weighted lasso is said to beat (>) or to equal (=)
COMPARISONS = [
    *(
        ("main effects", "edges", "=", other)
        for other in ("pairwise", "joint", "joint, calibrated")
    ),
    *(("main effects", scope, ">", "lasso") for scope in ("edges", "YY", "ZY")),
    ("main effects", "ZZ", "=", "lasso"),
    *(
        ("cliques", scope, relation, other)
        for other in ("pairwise", "joint", "joint, calibrated")
        for scope, relation in (("edges", ">"), ("YY", "="), ("ZY", ">"), ("ZZ", ">"))
    ),
    *(("cliques", scope, ">", "lasso") for scope in ("edges", "ZY")),
    *(("cliques", scope, "=", "lasso") for scope in ("YY", "ZZ")),
    *((setting, "edges", "=", "group") for setting in ("main effects", "cliques")),
]


def _estimate(values: np.ndarray) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _figure(values: np.ndarray, sign: str = "") -> str:
    mean, error = _estimate(values)
    return f"{mean:{sign}.3f} ± {error:.3f}"


def _verdict(differences: np.ndarray, relation: str) -> str:
    mean, error = _estimate(differences)
    holds = mean > 2 * error if relation == ">" else abs(mean) <= max(SAME, 2 * error)
    return f"{_figure(differences, '+')} | {'holds' if holds else '**no**'}"


def _height(curves: graphs.Curves, scope: str) -> np.ndarray:
    return curves.tpr[:, SCOPES.index(scope)].mean(1)


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def approximation(paths: dict[str, dict[str, np.ndarray]]) -> str:
    rows = []
    for strength, coefficients in paths.items():
        weighted, plain = (
            hierarchy.distances(coefficients, name) for name in ("weighted", "lasso")
        )
        relation, claim = (
            ("=", "both are as close") if strength == "weak" else (">", "weighted is closer")
        )
        rows.append(
            [
                strength,
                claim,
                _figure(weighted),
                _figure(plain),
                _verdict(plain - weighted, relation),
            ]
        )
    return _table(["Interactions", "Claim", "Weighted", "Lasso", "Difference", "Verdict"], rows)


def graph_claims(results: Results) -> str:
    def heights(setting: str, method: str, scope: str) -> np.ndarray:
        return np.array([_height(results[setting, scaling, method], scope) for scaling in SCALINGS])

    def drop(scope: str, low: int = 2, high: int = 10) -> np.ndarray:
        return heights(f"degree {low}", "weighted", scope) - heights(
            f"degree {high}", "weighted", scope
        )

    claims = [(f"degree 2 > degree 10: {scope}", drop(scope), ">") for scope in SCOPES]
    claims += [
        (f"degree {a} > degree {b}: edges", drop("edges", a, b), ">") for a, b in ((2, 6), (6, 10))
    ]
    claims += [(f"degree costs ZZ more than {s}", drop("ZZ") - drop(s), ">") for s in ("YY", "ZY")]
    for setting, scope, relation, other in COMPARISONS:
        difference = heights(setting, "weighted", scope) - heights(setting, other, scope)
        claims.append((f"{setting}, {scope}: weighted {relation} {other}", difference, relation))
    rows = [
        [text, *(_verdict(row, relation) for row in values)] for text, values, relation in claims
    ]
    return _table(["Claim", "Raw Y", "Verdict", "Standardised Y", "Verdict"], rows)


def levels(results: Results) -> str:
    rows = [
        [*key, *(_figure(_height(curves, scope)) for scope in SCOPES[1:])]
        for key, curves in results.items()
        if not key[0].startswith("degree")
    ]
    return _table(["Setting", "Scaling", "Method", "Edges", "ZZ", "ZY", "YY"], rows)
