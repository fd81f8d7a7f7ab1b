"""Targets, known edges, other cuts, hidden causes, compositions and the sieve."""

import numpy as np
import pandas as pd
import pytest

import torchmgm
from torchmgm import MixedGraphicalModel, StabilitySelection, TableWarning, cli
from torchmgm import TunedMixedGraphicalModel as Tuned

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
TRUE = {frozenset([f"g{n}", f"g{n + 1}"]) for n in range(0, 20, 2)}


def genes(rows=150, columns=60, seed=0):
    values = np.random.default_rng(seed).normal(size=(rows, columns))
    values[:, 1:20:2] += values[:, 0:20:2]
    return pd.DataFrame(values).add_prefix("g")


def pairs(model):
    return set(map(frozenset, zip(model.edges_["source"], model.edges_["target"], strict=True)))


def tuned(fdr=0.05, **settings):
    return Tuned(MixedGraphicalModel(calibrate=True, **settings), fdr=fdr)


def test_a_targets_regression_is_that_of_the_whole_fit():
    table = genes()
    whole, one = (MixedGraphicalModel(0.2, targets=own).fit(table) for own in (None, "g1"))
    assert one.objective_[1] == pytest.approx(whole.objective_[1], abs=1e-5)
    assert frozenset(["g0", "g1"]) in pairs(one) and all("g1" in pair for pair in pairs(one))
    assert np.corrcoef(one.predict(table, "g1"), table["g1"])[0, 1] > 0.6
    with pytest.raises(ValueError, match="target"):
        one.sample(5)


def test_error_rates_count_only_the_targets_pairs():
    evidence = tuned(targets=["g1"]).fit(genes()).evidence_
    assert evidence["q_value"][0] == pytest.approx(59 * evidence["p_value"][0])


@pytest.mark.parametrize("seed", range(6))
def test_a_target_is_not_joined_to_all_the_measures_of_one_cause(seed):
    random = np.random.default_rng(seed)
    cause = random.normal(size=70)
    values = cause[:, None] * random.uniform(0.5, 2, 300) + random.normal(size=(70, 300))
    table = pd.DataFrame(values).add_prefix("g").assign(y=0.35 * cause + random.normal(size=70))
    assert len(tuned(None, targets="y").fit(table).edges_) <= 2


def test_a_known_edge_is_kept_and_a_forbidden_pattern_is_not():
    model = tuned(known=[("g30", "g40")], forbidden=[("g0", "g1*")]).fit(genes())
    assert frozenset(["g30", "g40"]) in pairs(model) and frozenset(["g0", "g1"]) not in pairs(model)


def test_the_sieve_keeps_the_graph(monkeypatch):
    table = genes(100, 300)
    every_pair = tuned().fit(table)
    for name, value in (("_MOST_PAIRS", 100), ("_FEW_PAIRS", 100), ("_SAMPLED", 3000)):
        monkeypatch.setattr(f"torchmgm.evidence.sieve.{name}", value)
    sieved = tuned().fit(table)
    assert pairs(sieved) == pairs(every_pair) >= TRUE
    assert len(sieved.evidence_at(1)) < len(every_pair.evidence_at(1)) / 4


@pytest.mark.parametrize("make", [tuned, lambda fdr: StabilitySelection(n_subsamples=20, fdr=fdr)])
def test_another_level_is_as_if_fitted_there(make, tmp_path, capsys):
    table, path = genes(40), tmp_path / "model.mgm"
    make(0.5).fit(table).save(path)
    strict = make(0.001).fit(table)
    assert pairs(strict) < pairs(torchmgm.load(path))
    assert pairs(torchmgm.load(path).set_error(fdr=0.001)) == pairs(strict)
    assert cli.main(["show", str(path), "--fdr", "0.001"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + len(strict.edges_)


def test_stability_selection_ranks_skewed_columns():
    assert pairs(StabilitySelection(n_subsamples=20, fdr=0.05).fit(np.exp(2 * genes()))) >= TRUE


def test_hidden_causes_are_advised_and_held():
    random = np.random.default_rng(1)
    table = genes(columns=120) + random.normal(size=(150, 2)) @ random.normal(size=(2, 120))
    with pytest.warns(TableWarning, match="--hidden auto"):
        tuned().fit(table)
    found = pairs(tuned(hidden="auto").fit(table))
    assert found >= TRUE and len(found) <= 13
    assert not any("--hidden" in notice for notice in tuned().fit(genes(columns=120)).notices_)


def test_uneven_depth_is_advised_and_divided_out():
    random = np.random.default_rng(1)
    counts = np.exp(genes(200, 40) + 5).mul(np.exp(random.uniform(0, 3.5, 200)), axis=0).round()
    with pytest.warns(TableWarning, match="clr"):
        tuned().fit(counts)
    found = pairs(tuned(transform="clr").fit(counts))
    assert found >= TRUE and len(found) <= 13


def test_rows_with_a_constant_sum_are_allowed_for():
    table = genes(200, 40)
    found = pairs(tuned().fit(table.sub(table.mean(axis=1), axis=0)))
    assert found >= TRUE and len(found) <= 13


def test_technical_replicates_get_a_notice():
    table = pd.concat([genes(40, 100)] * 2) + np.random.default_rng(1).normal(0, 0.1, (80, 100))
    with pytest.warns(TableWarning, match="--groups"):
        tuned().fit(table)


def test_neighbours_lead_away_from_the_node():
    table = genes(400)
    table["g30"] += table["g1"]
    model = tuned(0.001).fit(table)
    found = model.neighbours("g30", depth=2)[["source", "target", "step"]]
    assert found.to_numpy().tolist() == [["g30", "g1", 1], ["g1", "g0", 2]]
    assert {text.get_text() for text in model.plot(around="g30").texts} == {"g1", "g30"}
