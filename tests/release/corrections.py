"""Recorded values that a later release corrected. docs/upgrading.md tells users of each."""

from typing import NamedTuple


class Correction(NamedTuple):
    bound: float  # on the move from the recorded value
    reason: str
    release: int  # the last whose value it corrects


#: By the name of the job.
CORRECTIONS = {
    "hazard-index": Correction(
        2e-5, "The index has the legs of the standard CDS, and not defaults at mid-period.", 1
    ),
}


def allowance(release, name):
    """How far a value of this command line, or of this saved model, may have moved."""
    return sum(
        each.bound for job, each in CORRECTIONS.items() if job in name and release <= each.release
    )
