"""Every quick test, and how its limit follows from `arl`.

A CUSUM passes h about once in exp(h) readings, so h is log(arl) plus the log of the number of
series that share the budget.
"""

import math

import numpy as np

from okaff_core.arrays import Floats
from okaff_core.detectors.quick import tuning
from okaff_core.detectors.quick.cusum import Family

KERNEL_TESTS = tuple(test.name for test in tuning.KERNEL_CUSUMS)
OWN_TESTS = (*(test.name for test in tuning.CHANNEL_CUSUMS), "stuck")
"""The tests that each channel has to itself."""
TESTS = (*OWN_TESTS, *KERNEL_TESTS)


def channel_family(dim: int, arl: float) -> Family:
    limit = math.log(arl * dim) - tuning.CHANNEL_DISCOUNT - tuning.LONE_CHANNEL_DISCOUNT / dim
    return Family(tuning.CHANNEL_CUSUMS, limit)


def kernel_family(dim: int, arl: float) -> Family:
    limit = tuning.KERNEL_LIMIT_SLOPE * math.log(arl) + tuning.KERNEL_SURCHARGE
    return Family(tuning.KERNEL_CUSUMS, limit + tuning.LONE_KERNEL_SURCHARGE / dim)


def gate(base_limit: float) -> float:
    """In standard deviations: an error that Gaussian noise makes less often than a false alarm."""
    return math.sqrt(2 * base_limit) + tuning.GATE_MARGIN


def lag_limit(dim: int) -> float:
    """In standard errors: a mean error that chance gives about once in 1,000 reviews."""
    return math.sqrt(2 * math.log(tuning.LAG_ODDS * dim))


def channel_scores(surprises: Floats) -> Floats:
    """For clipped errors (rows, dim), the scores (rows, tests, dim).

    Up to a constant, they are the log-likelihood ratios of a Gaussian that is one standard
    deviation higher, one lower, wider, and narrower.
    """
    rows, dim = surprises.shape
    scores = np.empty((rows, len(tuning.CHANNEL_CUSUMS), dim), np.float32)
    squares = surprises * surprises
    scores[:, 0] = surprises
    np.negative(surprises, out=scores[:, 1])
    np.multiply(squares, tuning.WIDER_SCORE, out=scores[:, 2])
    np.maximum(squares * tuning.NARROWER_SCORE, tuning.LEAST_NARROWER_SCORE, out=scores[:, 3])
    return scores
