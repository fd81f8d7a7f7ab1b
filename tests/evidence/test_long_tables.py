"""float32 on tables so long that a sum's last bit is larger than a test statistic."""

import numpy as np
import pytest
from scipy import stats

from torchmgm import MixedGraphicalModel, TunedMixedGraphicalModel

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
ROWS = 300_000


def fit(table, groups=None, **settings):
    model = MixedGraphicalModel(calibrate=True, **settings)
    return TunedMixedGraphicalModel(model).fit(table, groups=groups)


@pytest.mark.parametrize("engine", ["tensor", "compiled"])
def test_independent_two_level_columns_have_uniform_p_values(engine):
    model = fit(np.random.default_rng(0).random((ROWS, 8)) < 0.4, engine=engine)
    assert model.edges_.empty
    assert stats.kstest(model.p_values_[np.triu_indices(8, 1)], "uniform").pvalue > 0.01


@pytest.mark.parametrize("clustered", [False, True])
def test_strengths_and_p_values_agree_with_float64(clustered):
    random = np.random.default_rng(0)
    values = random.normal(size=(ROWS, 5))
    for column, slope in enumerate([0.02, 0.03, 0.02, 0.04], 1):
        values[:, column] += slope * values[:, column - 1]
    table = np.c_[values[:, :2], values[:, 2:4] > 0.3, np.digitize(values[:, 4], [-1, 0, 1])]
    groups = np.arange(ROWS) // 10 if clustered else None
    single, double = (fit(table, groups, discrete=[4], dtype=d) for d in ("float32", "float64"))
    chain = np.arange(4), np.arange(1, 5)
    assert single.adjacency_[chain].all()
    assert single.edge_strengths_[chain] == pytest.approx(double.edge_strengths_[chain], rel=0.01)
    assert np.log(single.p_values_[chain]) == pytest.approx(
        np.log(double.p_values_[chain]), rel=0.01
    )
