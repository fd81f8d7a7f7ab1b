"""p-values and strengths, against closed forms and on tables that break the model."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, edge_set, mixed_table
from scipy import stats

from torchmgm import (
    MixedGraphicalModel,
    StabilitySelection,
    TableWarning,
    TunedMixedGraphicalModel,
    load,
)
from torchmgm.evidence.false_discoveries import expected_false

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def chain_covariance(columns, r):
    return r ** np.abs(np.subtract.outer(*[np.arange(columns)] * 2))


def chain(rows, columns, r=0.5, seed=0):
    draw = np.random.default_rng(seed).multivariate_normal
    return pd.DataFrame(draw(np.zeros(columns), chain_covariance(columns, r), rows))


def partial(covariance):
    precision = np.linalg.inv(covariance)
    return -precision / np.sqrt(np.outer(*[precision.diagonal()] * 2))


def tuned(**settings):
    return TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, **settings))


def test_on_normal_columns_the_test_is_the_t_test_and_q_is_benjamini_and_hochbergs():
    table, upper = chain(2000, 9, 0.1), np.triu_indices(9, 1)
    model, r = tuned().fit(table), partial(table.cov())[upper]
    exact = 2 * stats.t.sf(np.abs(r) * np.sqrt(1991 / (1 - r * r)), 1991)
    assert np.log(model.p_values_[upper]) == pytest.approx(np.log(exact), rel=0.08, abs=0.01)
    assert model.q_values_[upper] == pytest.approx(
        stats.false_discovery_control(model.p_values_[upper])
    )
    assert np.array_equal(model.p_values_, model.p_values_.T)


@pytest.mark.parametrize(
    "estimator",
    [
        MixedGraphicalModel(0.2),
        tuned(),
        StabilitySelection(rhos=[0.4], n_subsamples=4, threshold=0.7),
    ],
)
@pytest.mark.parametrize(("rows", "columns", "error"), [(2000, 8, 1e-3), (1000, 50, 0.03)])
def test_strengths_are_partial_correlations(estimator, rows, columns, error):
    table = chain(rows, columns, 0.7)
    strengths = np.diag(estimator.fit(table).edge_strengths_, 1)
    assert strengths == pytest.approx(np.diag(partial(table.cov()), 1), abs=error)
    assert not estimator.edge_strengths_[~estimator.adjacency_].any()


@pytest.mark.parametrize("levels", [2, 4])
def test_the_strength_of_two_categories_is_linfoots(levels):
    random = np.random.default_rng(0)
    one = random.integers(levels, size=5000)
    other = np.where(random.random(5000) < 0.5, one, random.integers(levels, size=5000))
    joint = pd.crosstab(one, other, normalize=True).to_numpy()
    information = (joint * np.log(joint / np.outer(joint.sum(1), joint.sum(0)))).sum()
    model = tuned(discrete=[0, 1]).fit(np.c_[one, other])
    assert model.edge_strengths_[0, 1] == pytest.approx(
        np.sqrt(1 - np.exp(-2 * information)), abs=0.005
    )


def clustered(random):
    person = random.permutation(np.repeat(np.arange(30), random.integers(3, 30, 30)))
    values = random.normal(size=(30, 10))[person] + 0.7 * random.normal(size=(len(person), 10))
    return np.c_[values[:, :7], values[:, 7:] > 0], {"groups": person}


def one_wild_row(random):
    values = random.normal(size=(200, 12))
    values[0] = 50
    return values, {}


INDEPENDENT = {
    "skew": lambda r: (np.c_[r.lognormal(0, 1.5, (200, 9)), r.random((200, 3)) < 0.3], {}),
    "zeros": lambda r: (r.gamma(2, size=(300, 12)) * (r.random((300, 12)) < 0.05), {}),
    "wild row": one_wild_row,
    "shared spread": lambda r: (
        r.normal(size=(400, 12)) * r.choice([1, 2], (400, 1), p=[0.9, 0.1]),
        {},
    ),
    "rare levels": lambda r: (
        r.choice(list("abcde"), (200, 6), p=[0.6, 0.3, 0.06, 0.03, 0.01]),
        {},
    ),
    "few rows": lambda r: (r.normal(size=(12, 40)), {}),
    "weights": lambda r: (r.normal(size=(300, 12)), {"sample_weight": r.lognormal(0, 1.2, 300)}),
    "clusters": clustered,
}


@pytest.mark.parametrize("case", INDEPENDENT)
def test_independent_columns_stay_apart(case):
    cases = (INDEPENDENT[case](np.random.default_rng(seed)) for seed in range(10))
    models = [tuned().fit(table, **rows) for table, rows in cases]
    assert np.mean([len(model.edges_) for model in models]) <= 1
    assert np.mean([(model.evidence_at(1)["p_value"] < 0.05).mean() for model in models]) < 0.09
    # Caution is allowed, but tests that never reject anything are no tests.
    assert np.mean([(model.evidence_at(1)["p_value"] < 0.5).mean() for model in models]) > 0.15


def test_clusters_keep_a_real_edge():
    table, rows = clustered(np.random.default_rng(0))
    table[:, 1] += table[:, 0]
    assert edge_set(tuned().fit(table, **rows)) == {frozenset([0, 1])}


def test_ranks_are_announced_and_predictions_keep_their_units():
    table = np.exp(1.2 * chain(500, 6, 0.7))
    with pytest.warns(TableWarning, match="Used the ranks of 0, 1, .*--no-ranks"):
        model = tuned().fit(table)
    assert edge_set(model) == {frozenset([j, j + 1]) for j in range(5)}
    assert np.log(model.predict(table, 2) / table[2]).abs().median() < 0.6
    assert not TunedMixedGraphicalModel(ranks=False).fit(table).notices_
    assert not MixedGraphicalModel().fit(table).notices_


def test_a_skewed_sum_keeps_its_units():
    random = np.random.default_rng(0)
    parts = random.lognormal(0, 1, (600, 2))
    assert not tuned().fit(np.c_[parts, parts.sum(1) + random.normal(0, 0.1, 600)]).notices_


def test_fdr_cuts_the_q_values_and_needs_no_refit(table):
    default, strict = tuned().fit(table), TunedMixedGraphicalModel(fdr=1e-4).fit(table)
    assert np.array_equal(strict.adjacency_, default.q_values_ <= 1e-4)
    assert 0 < len(strict.edges_) < len(default.edges_)
    columns = ["source", "target", "p_value", "q_value"]
    one, other = (
        t[columns].sort_values("p_value", ignore_index=True)
        for t in (default.evidence_at(1e-4), strict.evidence_)
    )
    pd.testing.assert_frame_equal(one, other)
    assert strict.expected_false_edges_ < default.expected_false_edges_ < 2
    with pytest.raises(ValueError, match="two ways"):
        TunedMixedGraphicalModel(criterion="cv", fdr=0.1).fit(table)


def test_a_moderation_needs_its_own_evidence():
    model = tuned().fit(mixed_table(3000))
    assert model.interactions_[["discrete", "source", "target"]].to_numpy().tolist() == [
        ["smoker", "a", "b"]
    ]
    assert model.evidence_.set_index(["source", "target"]).loc[("a", "b"), "strength"] > 0.4


@pytest.mark.parametrize(
    "estimator", [MixedGraphicalModel(), tuned(), StabilitySelection(n_subsamples=4, threshold=0.7)]
)
def test_the_level_explains_the_sign(estimator):
    random = np.random.default_rng(0)
    high = random.random(300) < 0.5
    table = {
        "stress": np.where(high, "high", "low"),
        "pressure": 2 * high + random.normal(size=300),
    }
    (edge,) = estimator.fit(table).evidence_.itertuples()
    assert (edge.sign, edge.level) == (-1, "low")


def test_imputation_neither_shrinks_nor_invents_and_costs_certainty():
    table = chain(3000, 6, 0.7)
    holed = table.mask(np.random.default_rng(1).random(table.shape) < 0.3)
    whole, filled = tuned().fit(table), tuned(missing="impute").fit(holed)
    errors = np.diag(filled.partial_correlations() - partial(chain_covariance(6, 0.7)), 1)
    assert abs(errors.mean()) < 0.02 and len(filled.edges_) <= 6
    assert (np.diag(filled.p_values_, 1) > np.diag(whole.p_values_, 1)).all()


def test_counted_patterns_equal_the_people_that_they_count():
    patterns = (chain(3000, 5) > 0).value_counts().reset_index()
    counts = patterns.pop("count")
    people = patterns.loc[patterns.index.repeat(counts)]
    for make in (
        TunedMixedGraphicalModel,
        lambda m: StabilitySelection(m, n_subsamples=4, threshold=0.7),
    ):
        counted = make(MixedGraphicalModel(calibrate=True, frequency_weights=True)).fit(
            patterns, sample_weight=counts
        )
        assert len(counted.edges_) >= 4
        pd.testing.assert_frame_equal(
            counted.evidence_, make(MixedGraphicalModel(calibrate=True)).fit(people).evidence_
        )
    with pytest.warns(TableWarning, match="count 3,000 people.*frequency_weights=True"):
        tuned().fit(patterns, sample_weight=counts)
    with pytest.raises(ValueError, match="count people, but row 1"):
        tuned(frequency_weights=True).fit(patterns, sample_weight=counts + 0.5)


def test_stability_selection_says_when_its_budget_is_the_limit():
    with pytest.warns(TableWarning, match=r"budget.*other pairs with p < 1e-06.*--fdr"):
        StabilitySelection(n_subsamples=20).fit(
            chain(1500, 25) + chain(1500, 25, seed=1).iloc[:, np.arange(25) * 7 % 25].to_numpy()
        )


@pytest.mark.parametrize("name", ["fixed", "tuned", "stability"])
def test_a_model_of_format_1_plots_exports_and_saves_from_its_weights(name, tmp_path):
    model = load(ROOT / "tests" / "data" / "format-1" / f"{name}.mgm")
    written = {path.name for path in model.export(tmp_path)}
    assert {"graph.png", "report.html"} < written and "evidence.csv" not in written
    assert model.evidence_ is None and load(tmp_path / "model.mgm").edges_.equals(model.edges_)


def test_a_few_lucky_pairs_do_not_make_every_pair_of_a_small_table_an_edge():
    assert tuned().fit(mixed_table(seed=1)).evidence_["p_value"].max() <= 0.1


@pytest.mark.parametrize(("shared", "cause"), [(2, "They are not independent"), (0, "chance")])
def test_an_empty_graph_is_blamed_on_chance_only_if_nothing_correlates(shared, cause):
    random = np.random.default_rng(0)
    items = shared * random.normal(size=(150, 1)) + random.normal(size=(150, 40))
    model = TunedMixedGraphicalModel(fdr=0.01).fit(items)
    assert model.edges_.empty and cause in model.notices_[-1]


def test_a_lucky_edge_does_not_lower_the_false_edges_that_are_expected():
    q, rates = np.array([*[1e-9] * 9, 0.002, 0.9]), np.array([*[0] * 9, 0.8, 1])
    assert expected_false(q < 0.5, q, rates, 0.05) == pytest.approx(0.5)
    assert expected_false(q < 0.5, q, rates, 0.2) == pytest.approx(0.8)
