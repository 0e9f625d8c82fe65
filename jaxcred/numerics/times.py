"""Model times, which are years from the trade date."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

Times = Float[ArrayLike, "..."] | Sequence[float] | Sequence[Float[np.ndarray, " times"]]

#: The longest coupon period.
QUARTER = 92 / 365
#: Times closer than this, about half a minute, are the same time.
SAME_TIME = 1e-6


def distinct_times(times: Times) -> Float[np.ndarray, " distinct"]:
    """The times after 0, in order, without repeats."""
    ordered = np.sort(np.append(np.asarray(times, float), 0.0))
    return ordered[1:][np.diff(ordered) > SAME_TIME]
