"""From a job file to its outcome: fit what needs it, price, and describe."""

import dataclasses
from typing import Any

from jaxcred.calibration.fitters import fit_own_quotes
from jaxcred.core.programs import expect_short_run
from jaxcred.core.result import Result
from jaxcred.engine.drawn import drawing
from jaxcred.engine.greeks import Greeks, greeks
from jaxcred.engine.price import price
from jaxcred.engine.routes import explain_price, profile_model
from jaxcred.io.jobs import Job
from jaxcred.reports.outcome import Outcome
from jaxcred.reports.price import describe_price

#: Up to about here, a simulation is over before better machine code would pay for its making.
_FEW_PATHS = 400_000


def fitted_job(job: Job) -> Job:
    """The job, with any model that is given by quotes calibrated to them."""
    with job.naming():
        return dataclasses.replace(job, model=fit_own_quotes(job.model, job.market))


def price_job(job: Job, of: str | None, bias: bool = False) -> Outcome:
    """Price a job, with the Greeks of the figure `of` unless that is None."""
    if getattr(job.method, "paths", 0) <= _FEW_PATHS:
        expect_short_run()
    job = fitted_job(job)
    arguments = (job.model, job.product, job.market)
    options: Any = {"method": job.method, "key": job.seed, "bias": bias}
    priced: Result | Greeks
    drawn: dict[str, Result] = {}
    with job.naming():
        with drawing(drawn):
            if of is None:
                priced = price(*arguments, **options)
            else:
                of = "forward_spread" if of == "forward_bp" else of
                of = of.removesuffix("_bp") if of.endswith("spread_bp") else of
                priced = greeks(*arguments, **options, of=of)
        explained = explain_price(*arguments, job.method, job.seed, priced)

    def profile() -> Any:
        with drawing(drawn):
            return profile_model(*arguments, job.method, job.seed)

    return describe_price(job, priced, of, explained, profile)
