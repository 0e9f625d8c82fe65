"""Padding: rounding an array's size up, so that inputs of nearly one size share a compilation.

A count of anything (names, quotes, coupon periods, pieces of a contract) is rounded by
`padded_size`. A length of time is first rounded to whole quarters, by `padded_lengths`, since it
shrinks from day to day and the steps that are counted from it should not.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxcred.numerics.times import QUARTER, SAME_TIME, Times, distinct_times


def padded_size(count: int, least: int = 1) -> int:
    """`count` rounded up to one of four sizes per doubling (… 16, 20, 24, 28, 32, 40 …).

    That adds at most a quarter to the work. A result below `least` is raised to `least`.
    """
    block = 2 ** max(0, int(count).bit_length() - 3)
    return max(least, int(count + -count % block))


def padded_rows(count: int, least: int = 1) -> Int[np.ndarray, " padded"]:
    """The indices of `count` rows, with the last repeated up to the `padded_size`."""
    return np.minimum(np.arange(padded_size(count, least)), count - 1)


def in_blocks(rows: Int[np.ndarray, " rows"], size: int) -> list[tuple[np.ndarray, int]]:
    """The rows in blocks of `size`, each with its number of true rows. Repeats fill the last."""
    starts = range(0, len(rows), size)
    return [(np.resize(rows[at : at + size], size), min(size, len(rows) - at)) for at in starts]


def padded_lengths(times: Times, dated: bool) -> Float[np.ndarray, " intervals"]:
    """The lengths in years of the intervals between 0 and the times, for counting steps.

    In a `dated` market the first interval shrinks from day to day, and long ones may too. So the
    first, and any longer than 1.5 quarters, are rounded up to whole quarters. A first interval
    under a quarter, with no full coupon period after it, is rounded up only to 1, 1/2, 1/4 … of a
    quarter.
    """
    lengths = np.diff(distinct_times(times), prepend=0.0)
    if not (dated and len(lengths)):
        return lengths
    quarters = lengths / QUARTER - SAME_TIME
    whole = QUARTER * np.ceil(quarters)
    if quarters[0] < 1 and not (quarters[1:2] > 0.9).any():
        whole[0] = QUARTER * 2 ** np.ceil(np.log2(quarters[0]))
    return np.append(whole[0], np.where(quarters > 1.5, whole, lengths)[1:])


def step_counts(
    times: Times, steps_per_year: float, *, padded: bool, dated: bool
) -> Int[np.ndarray, " intervals"]:
    """How many steps each interval of `padded_lengths` takes.

    If `padded`, the short first period of a regular schedule takes as many as the next.
    """
    lengths = padded_lengths(times, dated)
    steps = np.maximum(1, np.ceil(lengths * steps_per_year - SAME_TIME)).astype(int)
    if padded and len(steps) > 3 and steps[0] < steps[1] <= steps[2] + 1:
        steps[0] = steps[1]
    return steps
