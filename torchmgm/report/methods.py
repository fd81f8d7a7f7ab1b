"""A paragraph for a paper's methods section. Sentences cite works as [key]."""

import re

from ..common.version import __version__

_WORKS = {
    "mgm": (
        "Cheng et al., 2017",
        "Cheng, J., Li, T., Levina, E., & Zhu, J. (2017). High-dimensional mixed graphical models. "
        "Journal of Computational and Graphical Statistics, 26(2), 367–378.",
    ),
    "fdr": (
        "Benjamini & Hochberg, 1995",
        "Benjamini, Y., & Hochberg, Y. (1995). Controlling the false discovery rate: A practical "
        "and powerful approach to multiple testing. Journal of the Royal Statistical Society B, "
        "57(1), 289–300.",
    ),
    "lfdr": (
        "Efron, 2004",
        "Efron, B. (2004). Large-scale simultaneous hypothesis testing: The choice of a null "
        "hypothesis. Journal of the American Statistical Association, 99(465), 96–104.",
    ),
    "ebic": (
        "Chen & Chen, 2008",
        "Chen, J., & Chen, Z. (2008). Extended Bayesian information criteria for model selection "
        "with large model spaces. Biometrika, 95(3), 759–771.",
    ),
    "stars": (
        "Liu et al., 2010",
        "Liu, H., Roeder, K., & Wasserman, L. (2010). Stability approach to regularization "
        "selection (StARS) for high dimensional graphical models. Advances in Neural Information "
        "Processing Systems, 23.",
    ),
    "stability": (
        "Meinshausen & Bühlmann, 2010",
        "Meinshausen, N., & Bühlmann, P. (2010). Stability selection. Journal of the Royal "
        "Statistical Society B, 72(4), 417–473.",
    ),
    "pairs": (
        "Shah & Samworth, 2013",
        "Shah, R. D., & Samworth, R. J. (2013). Variable selection with error control: Another "
        "look at stability selection. Journal of the Royal Statistical Society B, 75(1), 55–80.",
    ),
    "accuracy": (
        "Epskamp et al., 2018",
        "Epskamp, S., Borsboom, D., & Fried, E. I. (2018). Estimating psychological networks and "
        "their accuracy: A tutorial paper. Behavior Research Methods, 50(1), 195–212.",
    ),
    "louvain": (
        "Blondel et al., 2008",
        "Blondel, V. D., Guillaume, J.-L., Lambiotte, R., & Lefebvre, E. (2008). Fast unfolding of "
        "communities in large networks. Journal of Statistical Mechanics, P10008.",
    ),
    "comparison": (
        "van Borkulo et al., 2023",
        "van Borkulo, C. D., van Bork, R., Boschloo, L., Kossakowski, J. J., Tio, P., Schoevers, "
        "R. A., Borsboom, D., & Waldorp, L. J. (2023). Comparing network structures on three "
        "aspects: A permutation test. Psychological Methods, 28(6), 1273–1285.",
    ),
    "nickell": (
        "Nickell, 1981",
        "Nickell, S. (1981). Biases in dynamic models with fixed effects. Econometrica, 49(6), "
        "1417–1426.",
    ),
}
_CITATION = re.compile(rf"\[({'|'.join(_WORKS)})\]")

SOFTWARE = f"torchmgm {__version__}"


def methods_text(sentences: list[str]) -> str:
    """The paragraph, and under it the works that it cites."""
    paragraph = " ".join(sentences)
    references = sorted({_WORKS[key][1] for key in _CITATION.findall(paragraph)}, key=str.casefold)
    cited = _CITATION.sub(lambda found: f"({_WORKS[found[1]][0]})", paragraph)
    return "\n\n".join([cited, "References", *references]) + "\n"
