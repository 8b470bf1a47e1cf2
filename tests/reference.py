"""The definitions, written plainly: float64, a full stable sort, and no code shared with the package."""

import math
from fractions import Fraction

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import binom

import setvalued_torch as sv


class Ranked:
    def __init__(self, scores, from_logits=True):
        scores = scores.double().numpy()
        self.p = softmax(scores, axis=1) if from_logits else scores
        order = np.argsort(-scores, axis=1, kind="stable")
        self.rank = order.argsort(axis=1) + 1
        ordered = np.take_along_axis(self.p, order, 1)
        self.mass_above = np.take_along_axis(ordered.cumsum(1) - ordered, self.rank - 1, 1)

    def floor(self, rule):
        error = getattr(rule, "max_pointwise_error", None)
        return (self.rank <= getattr(rule, "min_size", 0)) | (error is not None and self.mass_above < 1 - error)

    def cap(self, rule):
        return self.rank <= (getattr(rule, "max_size", None) or math.inf)

    def adaptive_score(self, rule, noise):
        u = 1 if noise is None else noise.double().numpy()[:, None]
        penalty = rule.penalty * np.maximum(0, self.rank - rule.k_reg) if isinstance(rule, sv.RAPS) else 0
        return self.mass_above + u * self.p + penalty


def sets(rule, scores, threshold=None, noise=None, slack=0.0):
    """`slack` moves every boundary outwards, by that share of a probability or that much mass."""
    ranked = Ranked(scores, rule.from_logits)
    ranked.mass_above = ranked.mass_above - slack
    if isinstance(rule, sv.TopK):
        return ranked.rank <= rule.k
    if isinstance(rule, sv.PointwiseError):
        return ranked.mass_above < 1 - (rule.error - rule.offset)
    threshold = np.asarray(rule.threshold if threshold is None else threshold)
    if isinstance(rule, sv.APS):
        return (ranked.adaptive_score(rule, noise) <= threshold) | ranked.floor(rule)
    passed = ranked.p >= threshold * (1 - slack) - math.copysign(1e-37, slack) * bool(slack)
    return passed & ranked.cap(rule) | ranked.floor(rule)


def rows_to_cover(rule, rows):
    coverage = 1 - Fraction(str(rule.error))
    if rule.guarantee == "pac":
        return next(m for m in range(1, rows + 2) if binom.cdf(m - 1, rows, float(coverage)) >= 1 - rule.delta)
    return math.ceil((rows + 1 if rule.guarantee == "marginal" else rows) * coverage)


def threshold(rule, scores, labels, noise=None):
    ranked, rows = Ranked(scores, rule.from_logits), len(scores)
    floor, cap = ranked.floor(rule), ranked.cap(rule)
    if isinstance(rule, sv.FBeta):
        return brentq(lambda t: rule.beta**2 * t - np.maximum(ranked.p - t, 0).sum() / rows, 0, 1, xtol=1e-15)
    if isinstance(rule, sv.AverageSize):
        contested = np.sort(ranked.p[cap & ~floor])[::-1]
        first_out = contested[math.floor(rows * Fraction(str(rule.size))) - floor.sum()]
        return contested[contested > first_out].min()

    sign = 1 if isinstance(rule, sv.APS) else -1
    score = ranked.adaptive_score(rule, noise) if sign > 0 else -ranked.p
    own = np.where(floor, -np.inf, np.where(cap, score, np.inf))[np.arange(rows), labels]
    groups = [own[labels.numpy() == label] for label in range(scores.shape[1])] if rule.per_class else [own]
    return sign * np.squeeze([np.sort(group)[rows_to_cover(rule, len(group)) - 1] for group in groups])
