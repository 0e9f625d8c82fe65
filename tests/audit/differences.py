"""Derivatives against differences, with a verdict that says whether the check had any power."""

from typing import NamedTuple

import numpy as np

#: `flat` is a derivative and a difference that are both zero to rounding. `weak` is an agreement
#: that a derivative of zero might have reached too. `unpriced` is a point that has no price, and
#: `warned` a disagreement at an edge where the result gains a warning.
VERDICTS = ("passed", "flat", "refused", "warned", "weak", "unpriced", "failed")
_STANDARD_ERRORS = 4.5


class Try(NamedTuple):
    bump: float  # as a share of the number
    tolerance: float  # relative, beside the noise and the difference's own error
    extrapolate: bool = True
    seeds: range = range(1)
    #: Names a last resort. It overturns a failure only where it has the power to.
    resort: str = ""


class Standard(NamedTuple):
    """How one kind of method is checked."""

    tries: tuple[Try, ...]
    rounding: float  # of a price, relative


#: A narrow bump avoids a kink of the true price near the point. A wide one spans the small kinks
#: of a grid, over which the lattice's second derivatives are smoothed.
FORMULA = Standard(
    (
        Try(0.01, 1e-3, extrapolate=False),
        Try(0.01, 1e-3),
        Try(1e-4, 1e-3, resort="narrow"),
        Try(0.3, 0.03, resort="wide"),
    ),
    1e-10,
)
#: A tiny bump of a simulation would cross no jump and no kink, and so would agree with a derivative
#: that misses them. A failure is confirmed on three times as many new paths.
SIMULATION = Standard(
    (
        Try(0.15, 0.03, extrapolate=False, seeds=range(8)),
        Try(0.15, 0.03, seeds=range(8)),
        Try(0.02, 0.03, seeds=range(8), resort="narrow"),
        Try(0.15, 0.03, seeds=range(8, 32)),
    ),
    1e-6,
)


class Comparison(NamedTuple):
    verdict: str
    derivative: float = np.nan
    difference: float = np.nan
    allowed: float = np.nan
    note: str = ""


def _noise(samples):
    count = len(samples)
    return 0.0 if count == 1 else _STANDARD_ERRORS * samples.std(ddof=1) / np.sqrt(count)


def compare(own, reference, tolerance, rounding, error=0.0):
    """`own` and `reference` have an entry for each seed. `error` is the reference's own."""
    if not np.isfinite(own).all():
        return Comparison("refused", note="NaN")
    if not np.isfinite(reference).all():
        return Comparison("unpriced", own.mean(), note="no finite difference")
    size, gap = abs(reference.mean()), abs((own - reference).mean())
    slack = tolerance * size + rounding + error
    allowed = slack + _noise(own - reference)
    if gap > allowed:
        verdict = "failed"
    elif size > max(allowed, slack + _noise(reference)):
        verdict = "passed"
    else:
        verdict = "flat" if max(abs(own).max(), abs(reference).max()) <= 2 * rounding else "weak"
    return Comparison(verdict, own.mean(), reference.mean(), allowed)


def difference(along, bump, side, extrapolate):
    """The slope of `along` at 0 for each seed, and an estimate of the error in its mean.

    `side` is 0 for a central difference, or else the sign of a one-sided one.
    """

    def slope(bump):
        low, high = (-bump, bump) if side == 0 else (0.0, side * bump)
        return (along(high) - along(low)) / (high - low)

    wide = slope(bump)
    if side == 0 and not extrapolate:
        return wide, np.zeros(wide.shape[1:])
    change = slope(bump / 2) - wide
    return wide + change * (2 if side else 4 / 3), np.abs(change.mean(0))


def room(along, bump, side):
    """A share of the bump and a side on which there are prices, whatever other numbers allow."""
    for share in (1, 1 / 4, 1 / 16):
        if all(np.isfinite(along(x * share * bump)).all() for x in ([side] if side else [1, -1])):
            return share, side
    sides = (x for x in (1, -1) if not side and np.isfinite(along(x * bump)).all())
    return 1, next(sides, side)
