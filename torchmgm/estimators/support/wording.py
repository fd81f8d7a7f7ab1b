"""The sentences of a methods paragraph that several estimators share."""

from typing import Any

from ...common.notices import count, facts_of
from ...evidence.false_discoveries import DEFAULT_LEVEL, SURE_RATE, WEAKEST_EDGE
from ...model.factors import Factors
from ...report.methods import SOFTWARE
from ...tables import Continuous


def joined(items: list[str]) -> str:
    """'a, b and c'."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def kinds_of(factors: Factors) -> str:
    """'3 discrete and 4 continuous variables'."""
    kinds = factors.kinds.tolist()
    order = ("discrete", "ordinal", "continuous", "count")
    return f"{joined([f'{kinds.count(kind)} {kind}' for kind in order if kind in kinds])} variables"


def data_sentences(factors: Factors, rows: int, notices: list[str], all_ranked: bool) -> list[str]:
    """What was fitted to what. With `all_ranked`, the user asked for normal scores."""
    covariates = joined([str(variable.name) for variable in factors.covariates])
    sentences = [
        f"We estimated a mixed graphical model [mgm] of {kinds_of(factors)} from "
        f"{count(rows, 'observation')}{f', adjusted for {covariates}' if covariates else ''}, "
        f"with {SOFTWARE}."
    ]
    for own in facts_of(notices, "incomplete"):
        sentences.append(
            f"{own['lost']:,} of {own['rows']:,} rows were incomplete, and were left out."
        )
    for own in facts_of(notices, "imputed"):
        sentences.append(
            f"Missing values ({count(own['cells'], 'cell')}) were multiply imputed by chained "
            "equations."
        )
    if parts := sum(
        getattr(variable, "pseudocount", None) is not None for variable in factors.variables
    ):
        sentences.append(
            f"We took the centred log-ratios of {count(parts, 'variable')}, and added one random "
            "term to each observation's, since they sum to zero."
        )
    if any(getattr(variable, "loadings", None) is not None for variable in factors.covariates):
        sentences.append("The hidden causes are the leading principal components.")
    ranked = sum(isinstance(v, Continuous) and v.knots is not None for v in factors.variables)
    if ranked:
        why = "" if all_ranked else "skewed or heavy-tailed "
        sentences.append(f"We used the normal scores of {count(ranked, f'{why}variable')}.")
    if pairs := len(factors.rules.forbidden):
        sentences.append(f"Edges were ruled out beforehand for {count(pairs, 'pair')}.")
    if pairs := len(factors.rules.known):
        sentences.append(f"We took {count(pairs, 'edge')} as known, without penalty or error rate.")
    if factors.rules.targets:
        names = joined([str(name) for name in factors.names[factors.is_target]])
        sentences.append(
            f"Only the edges of {names} were sought, with all variables as predictors."
        )
    return sentences


def refit_rank_sentences(estimator: Any, model: Any) -> list[str]:
    """For refits of `estimator` around `model`, each of which takes its own ranks."""
    if model.transform == "nonparanormal" or not getattr(estimator, "ranks", False):
        return []  # all continuous variables are ranked, which `data_sentences` says, or none
    use = "" if estimator.criterion == "lfdr" else " for its strengths"
    return [f"Each fit used the ranks of skewed or heavy-tailed variables{use}, as normal scores."]


def design_sentences(weighted: bool, clusters: int) -> list[str]:
    return [
        *["Observations were weighted."] * weighted,
        *[f"The analysis allowed for dependence within {clusters:,} clusters."] * bool(clusters),
    ]


def choice_sentences(estimator: Any, model: Any) -> list[str]:
    """How the edges were chosen by a `MixedGraphicalModel`, or by a tuned one around `model`."""
    penalty = {"weighted": "weighted lasso", "lasso": "lasso", "group": "overlapping group lasso"}
    regressed = f"Each variable was regressed on the others under the {penalty[model.penalty]}"
    criterion = getattr(estimator, "criterion", None)
    if criterion is None:
        return [f"{regressed}, at rho = {model.rho:g}."]
    if criterion != "lfdr":
        ways = {
            "ebic": f"the extended BIC with gamma = {estimator.gamma:g} [ebic]",
            "cv": f"{estimator.folds}-fold cross-validation and the one-standard-error rule",
            "stars": f"StARS at an instability of {estimator.instability:g} [stars]",
        }
        return [f"{regressed}, with the penalty chosen by {ways[criterion]}."]
    tested = tested_sentence(estimator)
    if estimator.fdr is not None:
        return [tested, f"We kept the edges at a false discovery rate of {estimator.fdr:g} [fdr]."]
    return [
        tested,
        f"We kept the edges whose local false discovery rate [lfdr] was at most "
        f"{estimator.level:g}, that raised the expected F1 score and that had "
        f"p ≤ {WEAKEST_EDGE:g}, and all with q ≤ {SURE_RATE * estimator.level / DEFAULT_LEVEL:.3g} "
        "[fdr]. We added any that a variable needed for its neighbours to explain it.",
    ]


def tested_sentence(estimator: Any) -> str:
    curves = ", allowing for curved relations by natural cubic splines" if estimator.curves else ""
    return f"Every pair of variables was tested for dependence given the others{curves}."


STRENGTH = (
    "An edge's strength is the size of the partial correlation, or its equivalent in explained "
    "deviance."
)
