"""The regression example of the paper's section 3.1, after Zhao, Rocha and Yu."""

from itertools import combinations

import numpy as np

from torchmgm import group_lasso_path

PAIRS = list(combinations(range(10), 2))
STRENGTHS = {
    "weak": [1, 0, 0, 0.5, 0.4, 0.1],
    "moderate": [5, 0, 0, 4, 2, 0],
    "strong": [7, 7, 7, 2, 2, 1],
}
ACTIVE = [0, 1, 2, 3, *(10 + PAIRS.index(pair) for pair in combinations(range(4), 2))]
NAMES = ["x1", "x2", "x3", "x4", *(f"x{i + 1}x{j + 1}" for i, j in combinations(range(4), 2))]
HIERARCHY = [[i, *(10 + k for k, pair in enumerate(PAIRS) if i in pair)] for i in range(10)]
HIERARCHY += [[10 + k] for k in range(len(PAIRS))]


def paths(strength: str, replicates: int, device: str) -> dict[str, np.ndarray]:
    """Coefficients (rhos, replicates, 55) for each penalty."""
    random = np.random.default_rng(0)
    main = random.standard_normal((replicates, 121, 10))
    design = np.dstack([main, *(main[:, :, i] * main[:, :, j] for i, j in PAIRS)])
    response = design[:, :, ACTIVE] @ [7, 2, 1, 1, *STRENGTHS[strength]]
    response += np.sqrt(3.7) * random.standard_normal(response.shape)
    penalties = {
        "group": (HIERARCHY, True),
        "weighted": (HIERARCHY, False),
        "lasso": ([[column] for column in range(55)], False),
    }
    rhos = np.geomspace(50, 0.05, 70)
    return {
        name: group_lasso_path(design, response, groups, rhos, exact=exact, device=device).coef
        for name, (groups, exact) in penalties.items()
    }


def distances(coefficients: dict[str, np.ndarray], method: str) -> np.ndarray:
    """(replicates,): the mean relative distance from the exact path, at equal ℓ1 norms."""
    found = []
    for pair in zip(
        *(coefficients[name].swapaxes(0, 1) for name in ("group", method)), strict=True
    ):
        norms = [np.maximum.accumulate(np.abs(path).sum(1)) for path in pair]
        grid = np.linspace(0.05, 1, 40) * min(norm[-1] for norm in norms)
        exact, other = (
            np.array([np.interp(grid, norm, column) for column in path.T])
            for norm, path in zip(norms, pair, strict=True)
        )
        found.append(np.mean(np.linalg.norm(other - exact, axis=0) / np.linalg.norm(exact, axis=0)))
    return np.array(found)
