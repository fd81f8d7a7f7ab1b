"""The objective, written densely from its definition and sharing no code with the package."""

from itertools import combinations, product
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import softmax


class Regression(NamedTuple):
    design: np.ndarray  # (rows, columns)
    response: np.ndarray  # (rows, outputs)
    discrete: bool
    labels: list  # each column's factors, as (variable, level or None)
    weights: np.ndarray  # (rows,), summing to 1


def factors_of(table, weights, standardize=True):
    found = {}
    for name, column in table.items():
        levels = sorted(column.unique())
        if pd.api.types.is_float_dtype(column) and len(levels) > 2:
            values = column.to_numpy()
            if standardize:
                values = values - weights @ values
                values = values / np.sqrt(weights @ values**2)
            found[name, None] = values
            continue
        reference = (
            levels[0] if len(levels) == 2 else max(levels, key=lambda v: weights @ (column == v))
        )
        found |= {(name, v): (column == v).to_numpy(float) for v in levels if v != reference}
    return found


def regression(table, node, interactions=True, weights=None, standardize=True, centre=False):
    weights = np.ones(len(table)) if weights is None else weights
    weights = weights / weights.sum()
    factors = factors_of(table, weights, standardize)
    own = [key for key in factors if key[0] == node]
    z = [key for key in factors if key[0] != node and key[1] is not None]
    y = [key for key in factors if key[0] != node and key[1] is None]
    discrete = own[0][1] is not None
    labels = [(key,) for key in z + y]
    if interactions:
        labels += combinations(y, 2) if discrete else product(z, y)
    response = np.column_stack([factors[key] for key in own])
    if centre:
        factors |= {key: factors[key] - weights @ factors[key] for key in z}
    design = np.column_stack([np.prod([factors[key] for key in label], axis=0) for label in labels])
    return Regression(design, response, discrete, labels, weights)


def scales(problem, kappa, calibrate=False):
    """(columns, outputs): what multiplies each coefficient inside the penalty."""
    if calibrate:
        columns, responses = (
            np.sqrt(problem.weights @ (x - problem.weights @ x) ** 2)
            for x in (problem.design, problem.response)
        )
        return np.outer(columns, responses / (2 if problem.discrete else 1))
    zz = [
        problem.discrete and len(label) == 1 and label[0][1] is not None for label in problem.labels
    ]
    return np.outer(np.where(zz, kappa, 1), np.ones(problem.response.shape[1]))


def optimum(problem, rho, kappa=0.1, penalty="weighted", calibrate=False):
    rows, outputs = problem.response.shape
    beta, intercept = cp.Variable((len(problem.labels), outputs)), cp.Variable((1, outputs))
    eta = problem.design @ beta + np.ones((rows, 1)) @ intercept
    if problem.discrete:
        normaliser = cp.log_sum_exp(cp.hstack([np.zeros((rows, 1)), eta]), axis=1)
        loss = problem.weights @ (normaliser - cp.sum(cp.multiply(eta, problem.response), axis=1))
    else:
        loss = problem.weights @ cp.square(eta - problem.response)[:, 0]
    scaled = cp.multiply(scales(problem, kappa, calibrate), beta)
    if penalty == "lasso":
        cost = cp.sum(cp.abs(scaled))
    else:
        edges = {key[0] for label in problem.labels for key in label}
        groups = [
            [i for i, label in enumerate(problem.labels) if edge in dict(label)] for edge in edges
        ]
        cost = sum(
            cp.norm(cp.vec(scaled[g], order="C"), 2 if penalty == "group" else 1) for g in groups
        )
    return cp.Problem(cp.Minimize(loss + rho * cost)).solve(cp.CLARABEL)


def coefficients(model, problem, node):
    """The model's raw regression of `node`, as intercepts and a (columns, outputs) matrix."""
    factors, terms = model._fits.factors, model._fits.estimates.terms

    def key(factor):
        name = factors.names[factors.node[factor]]
        return name, factors.level(factor) if factors.is_indicator[factor] else None

    column = {frozenset(label): place for place, label in enumerate(problem.labels)}
    intercept = np.zeros(problem.response.shape[1])
    beta = np.zeros((len(column), problem.response.shape[1]))
    for _, response, left, right, value in zip(*terms, strict=True):
        if key(response)[0] == node:
            output = max(factors.code[response] - 1, 0)
            if right == 0:
                intercept[output] = value
            else:
                beta[column[frozenset(key(f) for f in (left, right) if f)], output] = value
    return intercept, beta


def kkt_violation(problem, intercept, beta, rho, kappa=0.1):
    """Under the weighted penalty."""
    eta = problem.design @ beta + intercept
    if problem.discrete:
        slope = softmax(np.c_[np.zeros(len(eta)), eta], axis=1)[:, 1:] - problem.response
    else:
        slope = 2 * (eta - problem.response)
    slope *= problem.weights[:, None]
    gradient = problem.design.T @ slope
    threshold = (
        rho * scales(problem, kappa) * np.array([len(label) for label in problem.labels])[:, None]
    )
    gaps = np.where(
        beta != 0, np.abs(gradient + threshold * np.sign(beta)), np.abs(gradient) - threshold
    )
    return max(gaps.max(), np.abs(slope.sum(0)).max())


def gradient_rounding(problem, intercept, beta, eps):
    """How far rounding can move a gradient: `eps` times the sizes of the terms that cancel in it.

    The inputs, their products and their sum each round, which the factor 4 allows for.
    """
    design = np.abs(np.c_[np.ones(len(problem.design)), problem.design])
    terms = design @ np.abs(np.vstack([intercept, beta])) + np.abs(problem.response)
    return 4 * eps * (design.T @ (2 * terms * problem.weights[:, None])).max()
