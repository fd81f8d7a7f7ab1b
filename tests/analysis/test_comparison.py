"""Permutation tests of differences between groups."""

import io

import numpy as np
import pandas as pd
import pytest
from conftest import mixed_table
from matplotlib import pyplot

from torchmgm import (
    MixedGraphicalModel,
    NetworkComparison,
    TableWarning,
    TunedMixedGraphicalModel,
    cli,
    load,
)
from torchmgm.analysis.comparison import Exchanges

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def arms(sizes=(200, 200), seed=0, extra=0.0):
    """A chain a–b–c, and d, which follows a in the last arm alone."""
    arm = np.repeat(list("xyz"[: len(sizes)]), sizes)
    a, b, c, d = np.random.default_rng(seed).normal(size=(4, len(arm)))
    b += 0.6 * a
    return pd.DataFrame(
        {"a": a, "b": b, "c": c - 0.6 * b, "d": d + extra * a * (arm == arm[-1]), "arm": arm}
    )


@pytest.mark.parametrize("sizes", [(200, 200), (400, 100), (150, 150, 150)])
@pytest.mark.parametrize("estimator", [None, MixedGraphicalModel(0.2)])
def test_an_edge_that_one_group_has_is_named(sizes, estimator):
    test = NetworkComparison(estimator, 129).fit(arms(sizes, extra=0.9), by="arm")
    first, second = test.differences_.iloc[0], test.differences_.iloc[1]
    assert list(test.differences_) == ["source", "target", "difference", "p_value", "q_value"]
    assert test.p_structure_ == first["p_value"] == 1 / 130 and first["q_value"] < 0.05
    assert (first["source"], first["target"]) == ("a", "d") and abs(first["difference"]) > 2 * abs(
        second["difference"]
    )
    assert (first["difference"] < 0) == (len(sizes) == 2) and test.groups_["rows"].tolist() == list(
        sizes
    )


def test_means_and_spreads_change_nothing():
    table = arms()
    moved = table.copy()
    moved.loc[200:, list("abcd")] = table.loc[200:, list("abcd")] * [3, 0.2, 1, 10] + [5, 5, -9, 0]
    one, other = (NetworkComparison(n_permutations=49).fit(t, by="arm") for t in (table, moved))
    assert one.p_structure_ == other.p_structure_ > 0.05 and one.p_strength_ == other.p_strength_


def test_a_missing_level_missing_cells_and_too_few_permutations():
    table = mixed_table(240).assign(arm=np.repeat([2, 1], 120).astype(float))
    table.loc[(table["arm"] == 1) & (table["site"] == "west"), "site"] = "north"
    table.loc[:9, "d"], table.loc[11, "arm"] = np.nan, np.nan
    estimator = TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, missing="impute"))
    with pytest.warns(TableWarning, match="9 permutations are too few.*21 pairs.*use 420"):
        test = NetworkComparison(estimator, 9).fit(table, by="arm")
    assert (
        test.groups_["rows"].to_dict() == {1: 120, 2: 119}
        and "Left out 1 row with no group." in test.notices_
    )


def test_pairs_swap_within_and_clusters_move_whole():
    random, labels = np.random.default_rng(0), np.tile([0, 1], 30)
    first, second = Exchanges.of(labels, np.arange(60) // 2, np.arange(2)).rows(random)
    assert (first // 2).tolist() == (second // 2).tolist() == list(range(30)) and 5 < (
        first % 2
    ).sum() < 25
    first, _ = Exchanges.of(np.arange(60) // 30, np.arange(60) // 5, np.arange(2)).rows(random)
    assert len(first) == 30 and set(np.bincount(first // 5)) == {0, 5} and first.max() >= 30


def test_pairing_finds_a_change_that_the_differences_between_people_hide():
    before = arms((150,)).drop(columns="arm")
    after = before.assign(c=before["c"] + 0.15 * before["b"])
    table = (
        pd.concat([before.assign(wave=1), after.assign(wave=2)]).rename_axis("person").reset_index()
    )
    test = NetworkComparison(TunedMixedGraphicalModel(fdr=1e-3), 99)
    assert test.fit(table, by="wave", paired="person").p_structure_ < 0.05
    assert test.fit(table.drop(columns="person"), by="wave").p_structure_ > 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "arms"}, "Did you mean 'arm'"),
        ({"by": "a"}, "2 to 12 groups"),
        ({"by": [0] * 398 + [1] * 2}, "group 1 has 2 usable rows"),
        ({"by": "arm", "paired": np.arange(400)}, "no rows are pairs"),
    ],
)
def test_bad_groups(arguments, message):
    with pytest.raises(ValueError, match=message):
        NetworkComparison(n_permutations=5).fit(arms(), **arguments)


def test_the_command_its_files_and_its_figure(tmp_path, capsys):
    table = arms(extra=2).replace({"arm": {"x": "<b>x"}}).rename(columns={"d": "=<i>"})
    table.to_csv(path := tmp_path / "table.csv", index=False)
    flags = ["--by", "arm", "--permutations", "19", "--out", str(out := tmp_path / "out")]
    assert cli.main(["compare", str(path), *flags]) == 0
    output, loaded = capsys.readouterr(), load(out / "model.mgm")
    piped, page = pd.read_csv(io.StringIO(output.out)), (out / "report.html").read_text("utf-8")
    assert "Structure:" in output.err and piped["target"][0] == "'=<i>"
    assert piped["p_value"].tolist() == loaded.differences_["p_value"].tolist()
    assert page.count("<svg") == 2 and "<i>" not in page and "<b>" not in page
    (left, left_nodes), (right, right_nodes) = (ax.collections[:2] for ax in loaded.plot())
    assert np.array_equal(left_nodes.get_offsets(), right_nodes.get_offsets())
    assert max(left.get_linewidths()) < 0.75 * max(right.get_linewidths())
    pyplot.close("all")
