"""The numbers of the tests that were chosen by trial.

`scripts/ablation.py` measures what each does.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuned:
    # What a regression holds.
    # With so many rows for each factor, holding all costs a twelfth of the degrees of freedom. In
    # return, nothing depends on a first guess, and the test is the textbook's t-test.
    rows_to_hold_all: float = 12
    events_to_hold_all: float = 5  # of a discrete node's rarer outcome, likewise
    # A pair is held if its p-value is under this, times the rows for each factor. A false neighbour
    # costs a row, and a missing one a false edge, so the more rows there are the more is held.
    held_per_row: float = 0.005
    # Terms that are let go may together cost a multiple of their own deviances, plus a chance loss.
    allowance: float = 2.5
    strict_allowance: float = 1.1  # where the tests outside look inflated
    chance_loss: float = 4.0
    inflated_share: float = 0.52  # of those tests above their median

    # The tests.
    guarded_level: float = 0.16  # a pair with a larger p-value even unguarded is far from an edge
    fewest_events: int = 5  # of either outcome, for a later step to be worth testing
    clear_level: float = 0.001  # from here a curve counts, and a moderation is put on trial
    # A pair's level is shared among its tests (weighted Bonferroni). Its lines get the rest.
    moderation_share: float = 0.2
    curve_share: float = 0.05  # at each end

    # Searches, for curves and for neighbours. Those named `most` only bound the time.
    chance_additions: float = 0.2  # that a whole table may expect in each class of candidates
    loosest_level: float = 0.005  # however few the candidates
    best_few: int = 4  # a search takes one term at a time, from among these
    events_to_search: int = 25  # a later step with fewer could not tell candidates apart
    most_rounds: int = 12  # in each, a node gains at most one term of its choice
    most_trials: int = 10  # for each node and moderator

    # Completion. A node needs a column whose statistic is so many times that of its own test...
    hidden_ratio: float = 2.0
    large_gain: float = 0.05  # ... or which raises its R² by this much, as on a few dozen rows
    chance_share: float = 0.1  # of the graph's edges, that large gains may come to by chance
    needless_level: float = 0.05  # an edge of a larger p-value, given others, adds nothing
    rival_share: float = 2 / 3  # of the best effect. Among such rivals, the best own test wins.
    least_odds: float = 0.1  # of an addition against its best rival: Jeffreys' strong evidence
    negligible_loss: float = 0.1  # of what a neighbour explains, which a stand-in may lose

    # Local false discovery rates.
    clear_rate: float = 0.1  # the false discovery rate of moderations, and of the classes' graph
    faint_price: float = 3.0  # in log-likelihood, for there being any faint dependence
    chance_edges: float = 0.7  # taken off the count of each weak effect, so that luck makes none
    prior_edges: float = 3.0  # pseudo-counts, which keep a class like the rest until edges differ
    unseen_edges: float = 2.5  # true edges for each that the tests can see. They lower the F1.
    lasso_odds: float = 100.0  # for each end that the lasso selects. From 8 up, F1 is the same.
    faint_as_false: float = 0.25  # the share of faint pairs that are only traces of others
    columns_per_row: float = 1.5  # from which the lasso's choice helps to class the pairs

    # Strengths of a graph that the tests did not choose.
    rows_per_column: float = 5  # with fewer, an unshrunk regression mostly fits its noise
    most_columns: int = 150  # the weaker neighbours beyond these cost much, and change little


TUNED = Tuned()
