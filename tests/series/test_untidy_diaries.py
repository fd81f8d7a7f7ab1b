"""Diaries and panels with the faults of real ones.

In each, a raises the next b, and that is all.
"""

import numpy as np
import pandas as pd
import pytest

from torchmgm import MixedGraphicalModel, TemporalGraphicalModel, VaryingGraphicalModel, cli
from torchmgm.series.clock import as_dates, read_moments

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
ITEMS, PANEL = [*"abcd"], {"subject": "who", "time": "t"}
DIARY = {"subject": "who", "day": "day", "time": "beep"}


def panel(people=40, waves=30, seed=0):
    random = np.random.default_rng(seed)
    slopes = np.diag([0.4] * 4)
    slopes[0, 1] = 0.4
    rows = [np.zeros((people, 4))]
    for _ in range(waves + 10):
        rows.append(rows[-1] @ slopes + random.normal(size=(people, 4)))
    values = np.stack(rows[-waves:], 1) + random.normal(size=(people, 1, 4))
    who, t = np.divmod(np.arange(people * waves), waves)
    return pd.DataFrame(values.reshape(-1, 4), columns=ITEMS).assign(who=who, t=t)


def diary(seed=0):
    table = panel(seed=seed)
    table["day"], table["beep"] = np.divmod(table.pop("t"), 5)
    return table


def fit(table, roles, **settings):
    return TemporalGraphicalModel(MixedGraphicalModel(**settings), fdr=0.01).fit(table, **roles)


def check(model, notice=""):
    found = model.temporal_.query("source != target")
    assert found[["source", "target"]].to_numpy().tolist() == [["a", "b"]]
    assert notice in " ".join(model.notices_)


@pytest.mark.parametrize(
    "form, step",
    [
        ("%a %d/%m/%Y", "D"),
        ("%m/%d/%Y", "MS"),
        ("%b-%y", "MS"),
        ("%B %d, %Y", "D"),
        ("%Y-%m-%d %H:%M CET", "5h"),
        ("%Y-%m-%dT%H:%M:%S+03", "5h"),
        ("%d.%m.%y %I:%M %p", "17h"),
    ],
)
def test_a_column_of_dates_has_one_order(form, step):
    dates = pd.date_range("2023-05-01", periods=26, freq=step)
    assert (as_dates(read_moments(pd.Series(dates.strftime(form)), "time").values) == dates).all()


def test_dates_without_a_year_cross_new_year():
    texts = pd.Series(pd.date_range("2022-12-20", periods=30).strftime("%d-%b"))
    assert (np.diff(read_moments(texts, "time").values) == 1).all()


def test_imputed_arrows_keep_their_strength():
    table = panel()
    holed = table.mask(
        (np.random.default_rng(1).random(table.shape) < 0.15) & table.columns.isin(ITEMS)
    )
    whole, imputed = (
        fit(own, PANEL, missing="impute").temporal_.set_index(["source", "target"])["strength"]
        for own in (table, holed)
    )
    assert len(whole) == 5 and (whole - imputed).abs().max(skipna=False) < 0.05


def test_an_arrow_that_nobody_shows_is_not_tested():
    table = panel(200, 7)
    model = fit(table.assign(d=table["d"].where(table["t"] % 2 == 0)), PANEL, missing="impute")
    check(model, "'d' → 'd'")
    assert np.isnan(model.p_values_[0, 3, 3])


def test_an_item_of_the_day_is_held_and_linked():
    table = diary()
    sleep = np.random.default_rng(1).normal(size=len(table) // 5).repeat(5)
    table[["c", "d"]] += sleep[:, None]
    model = fit(table.assign(sleep=np.where(table["beep"] == 0, sleep, np.nan)), DIARY)
    check(model, "held fixed")
    assert set(model.contemporaneous_.neighbours("sleep")["target"]) == {"c", "d"}


def test_wave_means_and_own_trends_are_held():
    random, long, short = np.random.default_rng(1), panel(), panel(300, 9)
    long[ITEMS] += 2 * random.normal(size=(30, 4))[long["t"]]
    short[ITEMS] += (0.4 * random.normal(size=300)[short["who"]] * short["t"]).to_numpy()[:, None]
    check(fit(long, PANEL))
    check(fit(short, PANEL))


def test_seasons_are_held():
    table = panel(1, 240)[ITEMS]
    table += 2 * np.cos(np.arange(240)[:, None] * np.pi / 6 + np.arange(4))
    check(fit(table.assign(t=pd.date_range("1990", periods=240, freq="MS")), {"time": "t"}))


def test_a_wide_series_of_noise_has_no_arrows():
    assert len(fit(np.random.default_rng(0).normal(size=(50, 80)), {}).temporal_) <= 1


def test_the_newest_row_may_come_first():
    table = panel(1, 300)[ITEMS].assign(date=pd.date_range("2021", periods=300))
    check(fit(table[::-1], {}), "runs backwards")


def test_unanswered_rows_and_copies_are_set_aside():
    table, random = diary(), np.random.default_rng(1)
    table.loc[random.random(len(table)) < 0.52, ITEMS] = np.nan
    table["battery"] = random.random(len(table))
    model = fit(pd.concat([table, table[:3]]), DIARY)
    assert "3 exact copies" in model.notices_[0] and "empty rows" in model.notices_[1]
    assert model.contemporaneous_.nodes_.tolist() == [*ITEMS, "battery"]


@pytest.mark.parametrize("waves", [[0, 1, 6, 24], ["intake", "week 2", "discharge", "follow-up"]])
def test_a_shared_schedule_is_consecutive(waves):
    table = panel(300, 4)
    model = fit(table.assign(t=np.array(waves)[table["t"]]), PANEL)
    check(model)
    assert model.n_rows_ == 900


def test_each_subject_has_its_own_step():
    table = panel()
    days = table["t"] * np.where(table["who"] < 10, 7, 1)
    model = fit(table.assign(t=pd.Timestamp("2024") + pd.to_timedelta(days, "D")), PANEL)
    assert model.n_subjects_ == 40 and "10 subjects" in " ".join(model.notices_)


def test_two_waves_give_the_cross_lagged_graph():
    model = fit(panel(400, 2), PANEL)
    assert model.q_values_[0, 0, 1] < 0.01 and "cross-lagged" in " ".join(model.notices_)


def test_a_wide_panel_is_refused():
    table = panel(50, 3).pivot(index="who", columns="t")
    with pytest.raises(ValueError, match="is wide.*wide_to_long"):
        fit(table.set_axis([f"{item}_w{t}" for item, t in table], axis=1), {})


def test_days_may_start_again_in_each_period(tmp_path, capsys):
    pd.concat([diary(n).assign(phase=n) for n in (0, 1)]).to_csv(tmp_path / "d.csv", index=False)
    command = ["temporal", str(tmp_path / "d.csv"), "--subject", "who", "--time", "beep", "--day"]
    assert cli.main([*command, "day"]) == 2 and "--day phase,day" in capsys.readouterr().err
    assert cli.main([*command, "phase,day"]) == 0 and "a,b,1," in capsys.readouterr().out


def test_a_forgotten_subject_is_advised_by_its_own_flag():
    notices = " ".join(fit(panel().drop(columns="t").rename(columns={"who": "id"}), {}).notices_)
    assert "--subject id" in notices and "--groups" not in notices


@pytest.mark.parametrize("engine", ["compiled", "tensor"])
def test_a_step_in_the_means_is_no_change_at_any_number_of_rows(engine):
    random = np.random.default_rng(0)
    age = random.uniform(20, 80, 2403)
    values = random.normal(size=(2403, 30)) + 3 * (age[:, None] > 60)
    model = VaryingGraphicalModel(MixedGraphicalModel(engine=engine), 3).fit(values, age)
    assert (model.changes_["q_value"] < 0.05).sum() <= 1


def test_along_is_checked_for_codes_and_for_dependent_rows():
    table = panel(1, 400).drop(columns="who")
    table[ITEMS] = table[ITEMS].ewm(alpha=0.3).mean()
    table = table.sample(frac=1, random_state=0)
    table.loc[table["t"] < 4, "t"] = 9999
    notices = " ".join(VaryingGraphicalModel(n_points=3).fit(table, "t").notices_)
    assert "9999 in 't'" in notices and "depend on those before" in notices


def test_excels_numbers_for_timestamps_are_dates():
    moments = read_moments(pd.Series([45292.25, 45292.75]), "time", np.zeros(2, int))
    assert str(as_dates(moments.values)[1]) == "2024-01-01T18:00:00" and moments.notices
