"""From a job file to its outcome: fit what needs it, price, and describe."""

import dataclasses
import functools

from jaxcred.calibration.fitters import fit_own_quotes
from jaxcred.engine.reporting import price_for_report
from jaxcred.engine.routes import explain_price, profile_model
from jaxcred.io.jobs import Job
from jaxcred.reports.outcome import Outcome
from jaxcred.reports.price import describe_price
from jaxcred.runtime.tuning import expect_short_run

#: Up to about this many paths, optimising the compiled code takes longer than it saves.
_FEW_PATHS = 400_000


def fitted_job(job: Job) -> Job:
    """The job, with any model that is given by quotes calibrated to them."""
    with job.naming():
        return dataclasses.replace(job, model=fit_own_quotes(job.model, job.market))


def price_job(job: Job, of: str | None, bias: bool = False, *, charts: bool = True) -> Outcome:
    """Price a job, with the Greeks of the figure `of` unless that is None.

    Without `charts`, the outcome cannot be written as an HTML report.
    """
    if getattr(job.method, "paths", 0) <= _FEW_PATHS:
        expect_short_run()
    job = fitted_job(job)
    arguments = (job.model, job.product, job.market)
    if of is not None:
        of = "forward_spread" if of == "forward_bp" else of
        of = of.removesuffix("_bp") if of.endswith("spread_bp") else of
    with job.naming():
        priced, charted = price_for_report(
            *arguments, job.method, job.seed, of=of, bias=bias, charts=charts
        )
        explained = explain_price(*arguments, job.method, job.seed, priced)
    profile = functools.partial(profile_model, *arguments, job.method, charted)
    return describe_price(job, priced, of, explained, profile)
