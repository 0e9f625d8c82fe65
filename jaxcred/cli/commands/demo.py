"""`jaxcred demo`."""

import dataclasses
from importlib.resources import as_file, files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import fail, run
from jaxcred.errors import InputError

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome

_EXAMPLE = "sli-forward-tranche.toml"


def command(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/report.html.")] = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """The main job on built-in quotes: calibrate, price, Greeks and report."""
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            fail(InputError(f"cannot be a folder: {error.strerror}. Pick another.", place=str(out)))
        report = report or out / "report.html"
    run(_work, as_json=as_json, report=report)


def _work() -> "Outcome":
    """Price the built-in SLI job with its Greeks, beside its value without the factor."""
    import jaxcred as jc
    from jaxcred.cli.pricing import fitted_job, price_job
    from jaxcred.io.jobs import read_job
    from jaxcred.models.loss.profile import loss_profile
    from jaxcred.models.loss.summary import summarise_fit
    from jaxcred.reports.calibrate import fit_outcome
    from jaxcred.reports.outcome import figure_sheet
    from jaxcred.runtime.tuning import expect_short_run

    expect_short_run(only_once=True)
    with as_file(files("jaxcred").joinpath("examples", _EXAMPLE)) as path:
        job = fitted_job(dataclasses.replace(read_job(path), name=_EXAMPLE))
    assert isinstance(job.model, jc.SLI)
    local = job.model.local
    fitted = fit_outcome(
        jc.calibrate(local, local.quotes, job.market),
        summarise_fit(local, job.market),
        {},
        lambda: loss_profile(local, job.product, job.market),
    )

    priced, plain = price_job(job, "value"), jc.price(local, job.product, job.market)
    comparison = figure_sheet(
        "What the factor changes",
        {
            "value without the factor": plain,
            "value with it": jc.Result(priced.data["value"], priced.data["stderr"]),
        },
        "Both models reprice every quote. The source of the quotes: Bu, Cai, Xia and Yang, "
        "arXiv:2602.08039, Table 2.",
    )
    return dataclasses.replace(
        priced,
        title="iTraxx Europe, 28 March 2025: the 3-6% tranche from June 2026 to June 2030",
        data={**priced.data, "without_factor": plain, "calibration": fitted.data},
        sheets=[*priced.sheets, comparison, fitted.sheets[0]],
    )
