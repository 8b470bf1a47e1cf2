"""Recipes of every kind, and rows that are hard on a kernel."""

import math

import torch

from setvalued_torch.kernels.recipe import Penalty, Recipe
from tests.catalogue import draw, seeded


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


def users_conformity(probabilities):
    """A user's conformity: of any sign, at times NaN, and made in place."""
    return probabilities.log_().where(probabilities != probabilities[..., :1], math.nan)


def recipes(classes, from_logits=True):
    spread = torch.rand(classes, dtype=torch.float64, generator=seeded(3))
    each_class = torch.cat([numbers(-math.inf, math.inf), spread[2:]])
    one, few = 1 / classes, min(3, classes)
    strata, levels = (
        {"shared_by": "stratum"},
        {"shared_by": "difficulty", "edges": numbers(-100.5, -1.1, 1.3, math.inf)},
    )
    aps = {"adaptive": True, "total_is_one": True}
    options = {
        "threshold": {"threshold": one},
        "threshold-everything": {"threshold": -math.inf},
        "top-1": {"min_size": 1},
        "top-3": {"min_size": few},
        "top-half": {"min_size": classes // 2},
        "top-all": {"min_size": classes},
        "pointwise": {"pointwise_error": 0.1},
        "pointwise-none": {"pointwise_error": 0.0},
        "pointwise-tiny": {"pointwise_error": 1e-30},
        "pointwise-and-floor": {"pointwise_error": 0.75, "min_size": few},
        "floor-and-cap": {"threshold": one, "min_size": 1, "max_size": few},
        "hybrid": {"threshold": 0.3, "pointwise_error": 0.4},
        "per-class": {"threshold": each_class * one, "shared_by": "class"},
        "strata": {"threshold": numbers(one, 0.5, -math.inf), "max_size": few, **strata},
        "difficulty": {"threshold": numbers(0.0, 0.5, one, one / 2, 0.9), **levels},
        "frequencies": {"threshold": 1.0, "frequencies": spread / spread.sum()},
        "frequencies-strata": {"threshold": numbers(0.5, 2, 9), "frequencies": spread * one, "min_size": 1, **strata},
        "function": {"threshold": math.log(one), "function": users_conformity, "max_size": few},
        "aps": {"threshold": 0.1, **aps},
        "aps-summed": {"threshold": 1e-9, "adaptive": True, "min_size": 1},
        "aps-everything": {"threshold": -math.inf, **aps},
        "aps-per-class": {"threshold": each_class, "shared_by": "class", "min_size": 1, **aps},
        "aps-strata": {"threshold": numbers(0.05, 0.6, math.inf), **strata, **aps},
        "raps": {"threshold": 0.05, "penalty": Penalty(0.02, 2), **aps},
        "raps-nothing": {"threshold": math.inf, "penalty": Penalty(0.1, 1), "min_size": 1, **aps},
        "raps-per-class": {
            "threshold": each_class - 0.5,
            "shared_by": "class",
            "penalty": Penalty(one, 1),
            "adaptive": True,
        },
        "raps-difficulty": {
            "threshold": numbers(0.2, -0.095, 0.3, 0.01, 2),
            "penalty": Penalty(0.01, 0),
            **levels,
            **aps,
        },
    }
    return {name: Recipe(from_logits, **fields) for name, fields in options.items()}


def usable_logits(classes, rows=6):
    """`rows` of each kind: flat to one-hot, tied, masked, and with probabilities that are subnormal."""
    kinds = [draw(rows, classes, seed, scale)[0] for seed, scale in enumerate([1e-7, 0.3, 1, 3, 10, 40, 1e4])]
    kinds += [kinds[1].round(), kinds[3].round(), kinds[3].bfloat16().float(), kinds[0] * 0]
    for mask in (-math.inf, torch.finfo().min, -95):
        kinds.append(kinds[2].masked_fill(kinds[4] < kinds[4].median(-1, keepdim=True).values, mask))
    logits = torch.cat(kinds)
    logits[0, 1:] = -math.inf
    return logits[torch.randperm(len(logits), generator=seeded(0))]


def with_unusable_rows(scores):
    scores = scores.clone()
    scores[1, -1], scores[2, 0], scores[3] = math.nan, math.inf, -math.inf
    return scores
