"""The estimators among scikit-learn's tools."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchmgm import (
    EdgeBootstrap,
    MixedGraphicalModel,
    StabilitySelection,
    TableWarning,
    TunedMixedGraphicalModel,
    load,
)

ESTIMATORS = [
    MixedGraphicalModel(),
    TunedMixedGraphicalModel(),
    StabilitySelection(n_subsamples=4, threshold=0.7),
    EdgeBootstrap(n_resamples=4),
]


def result(estimator):
    return estimator.intervals_ if isinstance(estimator, EdgeBootstrap) else estimator.edges_


@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
def test_a_second_argument_is_weights_with_a_warning_and_y_is_ignored(table, estimator):
    weights, y = np.arange(150) % 3 + 0.5, np.arange(150) % 2

    def fit(*arguments, **keywords):
        return result(clone(estimator).fit(table, *arguments, **keywords))

    with pytest.warns(UserWarning, match="read as row weights.*sample_weight=.*leave it out"):
        positional = fit(weights)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The second argument")
        assert positional.equals(fit(sample_weight=weights))
        assert positional.equals(fit(y, sample_weight=weights))
        assert fit(y=y).equals(fit(None)) and not positional.equals(fit())


def test_a_pipeline_warns_about_y_and_can_set_its_output(table):
    numbers, model = table[["a", "b", "c"]], MixedGraphicalModel(transform="nonparanormal")
    pipeline = make_pipeline(StandardScaler(), model).set_output(transform="pandas")
    assert pipeline.fit(numbers)[-1].nodes_.tolist() == ["a", "b", "c"]
    with pytest.warns(UserWarning, match="read as row weights"):
        pipeline.fit(numbers, table["smoker"])


def test_transform_is_an_attribute_that_holds_the_argument():
    model = MixedGraphicalModel().set_params(transform="nonparanormal")
    assert clone(model).transform == "nonparanormal"
    model.transform = None
    assert model.get_params()["transform"] is None


def test_a_search_over_a_pipeline(table):
    pipeline = make_pipeline(StandardScaler(), MixedGraphicalModel())
    grid = {"mixedgraphicalmodel__rho": [9, 0.05]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(table[["a", "b", "c"]])
    assert search.best_params_ == {"mixedgraphicalmodel__rho": 0.05}


def test_a_level_that_a_fold_lacks_spoils_no_score(table):
    table.loc[0, "site"] = "east"
    with pytest.warns(TableWarning, match="Left 1 row out of the score.*'site'"):
        search = GridSearchCV(MixedGraphicalModel(), {"rho": [9, 0.05]}, cv=3).fit(table)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"rho": 0.05}


def test_predictability_knows_the_fitted_rows_by_their_content(tmp_path):
    random = np.random.default_rng(0)
    noise, new = (pd.DataFrame(random.normal(size=(60, 20))) for _ in range(2))
    noise.iloc[:5, 0] = np.nan
    with pytest.warns(TableWarning, match="incomplete"):
        MixedGraphicalModel(0.01).fit(noise).save(tmp_path / "model")
    model = load(tmp_path / "model")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for fitted in (noise.dropna(), noise[::-1], noise[:50]):
            assert model.predictability(fitted)["value"].mean() < 0
        assert model.predictability(new).equals(model.predictability(new, folds=None))
    with pytest.warns(TableWarning, match="55 of 65 rows equal.*cross-validated"):
        assert model.predictability(pd.concat([noise, new[:10]]))["value"].mean() < 0


def test_predictability_says_what_it_assumes_where_content_cannot_tell():
    old, new = np.random.default_rng(0).random((2, 200, 8)) < 0.5
    with pytest.warns(TableWarning, match="taken for new rows.*folds="):
        MixedGraphicalModel().fit(old).predictability(new)
    data = ROOT / "tests" / "data"
    with pytest.warns(TableWarning, match="without a digest.*cross-validated"):
        load(data / "format-1" / "fixed.mgm").predictability(pd.read_csv(data / "table.csv"))


REASONS = {
    "predict_proba needs a target, since every column is one": """dict_unchanged estimators_dtypes
        estimators_pickle estimators_unfitted fit_idempotent methods_subset_invariance
        methods_sample_order_invariance estimator_sparse_array estimator_sparse_matrix""",
    "it is refused in our own words, and the check wants scikit-learn's": """complex_data
        estimators_empty_data_messages fit2d_1feature fit2d_1sample fit2d_predict1d""",
    "columns are matched by name, so extra ones are allowed": "n_features_in_after_fitting",
    "the second argument was released as sample_weight": "fit_score_takes_y",
    "the default dtype was released as a torch.dtype": "parameters_default_constructible",
    "it needs predict_proba with no target": """
        sample_weight_equivalence_on_dense_data sample_weight_equivalence_on_sparse_data""",
}
EXCUSED = {f"check_{name}": why for why, names in REASONS.items() for name in names.split()}


class WithoutTransform(MixedGraphicalModel):
    """The checks refuse to start on anything that has a `transform` and is no transformer."""

    def __getattribute__(self, name):
        if name == "transform" and "estimator_checks" in sys._getframe(1).f_code.co_filename:
            raise AttributeError(name)
        return super().__getattribute__(name)


def excused(estimator):
    has_dtype = "dtype" in estimator.get_params()
    return {name: why for name, why in EXCUSED.items() if has_dtype or "dtype was" not in why}


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [WithoutTransform(), TunedMixedGraphicalModel()], expected_failed_checks=excused
)
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)
