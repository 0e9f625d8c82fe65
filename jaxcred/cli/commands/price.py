"""`jaxcred price`."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcred.cli import options
from jaxcred.cli.runner import run

if TYPE_CHECKING:
    from jaxcred.reports.outcome import Outcome


def command(
    context: typer.Context,
    job: Annotated[Path, typer.Argument(metavar="JOB.toml", help="See `jaxcred example`.")],
    greeks: Annotated[bool, typer.Option("--greeks", help="Add every Greek.")] = False,
    of: Annotated[
        str | None,
        typer.Option(metavar="DETAIL", help="Take the Greeks of a detail, not the value."),
    ] = None,
    bias: Annotated[
        bool, typer.Option("--bias", help="Estimate the steps' bias, from a run with finer ones.")
    ] = False,
    seed: Annotated[int | None, typer.Option(help="The random seed.")] = None,
    paths: Annotated[int | None, typer.Option(help="The total number of paths.")] = None,
    devices: Annotated[int | None, typer.Option(help="How many devices share the paths.")] = None,
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where process 0 of several listens."),
    ] = None,
    processes: Annotated[int | None, typer.Option(help="How many processes run this job.")] = None,
    process_id: Annotated[int | None, typer.Option(help="Which one this is, from 0.")] = None,
    trade_date: options.TradeDate = None,
    rate: options.Rate = None,
    curve: options.CurveFile = None,
    currency: options.Currency = None,
    calendar: options.Centres = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Price any product under any model. Flags replace the job's own keys."""

    def work() -> "Outcome":
        from jaxcred.cli.jax_setup import arrange_devices

        shared_by = arrange_devices(devices or _devices_in(job), coordinator, processes, process_id)
        from jaxcred.cli.pricing import price_job
        from jaxcred.io.jobs import read_job

        flags = {"seed": seed, "paths": paths, "devices": shared_by if devices is None else devices}
        method: dict[str, object] = {
            name: value for name, value in flags.items() if value is not None
        }
        read = read_job(job, market=options.market_keys(context), method=method)
        return price_job(read, of or ("value" if greeks else None), bias, charts=report is not None)

    run(work, as_json=as_json, report=report, reads=[job, curve], silent=bool(process_id))


def _devices_in(job: Path) -> int | None:
    """The job's `method.devices`, which JAX needs before the job can be built.

    Any fault gives None here, and is reported when the job is read in full.
    """
    from jaxcred.io.files import decode, read_bytes

    try:
        devices = tomllib.loads(decode(read_bytes(job))[0])["method"]["devices"]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return devices if type(devices) is int else None
