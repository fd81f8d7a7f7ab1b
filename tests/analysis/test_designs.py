"""Comparisons and communities where the design could mislead."""

import numpy as np
import pandas as pd
import pytest

from torchmgm import NetworkComparison, TunedMixedGraphicalModel

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def noise(rows, seed=0, nodes=5):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, nodes))).add_prefix("x")


def trial():
    """Patients are seen twice and controls once. Only controls have an edge."""
    table = noise(600).assign(
        person=np.r_[:200, :400], arm=np.repeat(["pre", "post", "control"], 200)
    )
    table["x1"] += table["x0"] * (table["arm"] == "control")
    return table


def floor(seed, planted=0.0):
    """One latent chain, of which the second group mostly answers 0."""
    latent, low = noise(800, seed, 6).to_numpy().copy(), np.arange(800) >= 400
    for node in range(1, 5):
        latent[:, node] = 0.6 * latent[:, node - 1] + 0.8 * latent[:, node]
    r = planted * low
    latent[:, 5] = r * latent[:, 4] + np.sqrt(1 - r * r) * latent[:, 5]
    ratings = np.digitize(latent + np.where(low, -0.8, 0.8)[:, None], [0, 0.7, 1.4])
    return pd.DataFrame(ratings).add_prefix("x").assign(low=low)


def test_one_trait_is_one_community():
    for seed in range(3):
        items = noise(1000, seed, 10).add(noise(1000, seed + 10)["x0"], axis=0)
        assert TunedMixedGraphicalModel().fit(items).communities().nunique() == 1


def test_a_partly_paired_design_has_power():
    test = NetworkComparison(n_permutations=99).fit(trial(), by="arm", paired="person")
    assert test.p_structure_ <= 0.05


def test_a_floor_is_no_difference_and_hides_none():
    tests = [NetworkComparison(n_permutations=19).fit(floor(seed), by="low") for seed in range(6)]
    assert np.median([test.p_strength_ for test in tests]) > 0.2
    planted = NetworkComparison(n_permutations=39).fit(floor(0, 0.9), by="low")
    assert planted.p_structure_ <= 0.05
    assert planted.differences_.iloc[0, :2].tolist() == ["x4", "x5"]


def test_few_clusters_put_a_floor_under_the_p_value():
    table = trial()[200:].drop(columns="person").assign(site=np.repeat([*"ABCD"], 100))
    test = NetworkComparison(n_permutations=19).fit(table, by="arm", groups="site")
    assert any("0.33" in notice for notice in test.notices_)


def test_a_group_that_lacks_a_question_is_named():
    table = trial().drop(columns="person")
    table["x4"] = table["x4"].where(table["arm"] != "post")
    with pytest.raises(ValueError, match=r"'x4'.*'post'|'post'.*'x4'"):
        NetworkComparison(n_permutations=19).fit(table, by="arm")
