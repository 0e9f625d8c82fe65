"""Greeks under their job keys, and in the units of a job file."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import numpy as np

from jaxcred.core.fields import job_key
from jaxcred.core.ranges import UNITS
from jaxcred.core.result import Result
from jaxcred.engine.greeks import Greeks
from jaxcred.reports.families import report_of


def named_greeks(greeks: Greeks) -> dict[str, Result]:
    """Greeks by job key, and in the job's own units."""
    root = report_of(greeks.model.kind).greek_roots.get(greeks.model.kind, "model")
    return dict([*_named(greeks.model, root), *_named(greeks.market, "market")])


def _named(module: eqx.Module, prefix: str) -> Iterator[tuple[str, Result]]:
    """Each Greek in a module or below it, with its dotted job key, per unit of that key."""
    for field in dataclasses.fields(module):
        value, greek = getattr(module, field.name), field.metadata.get("greek", True)
        if greek is False:
            continue
        name = ".".join(filter(None, (prefix, job_key(field) if greek is True else greek)))
        if isinstance(value, Result):
            per_unit = UNITS[field.metadata.get("unit")]
            if field.metadata.get("by_row"):  # a whole row moves at once
                value = value.details.get("whole_curve") or _summed(value)
            yield name, _in_unit(value, per_unit)
        elif isinstance(value, eqx.Module):
            yield from _named(value, name)


def _summed(rows: Result) -> Result:
    """The Greeks summed along each row, with their standard errors taken as independent."""
    bias = None if rows.bias is None else _summed(rows.bias)
    return Result(np.asarray(rows.value).sum(-1), np.linalg.norm(rows.stderr, axis=-1), bias=bias)


def _in_unit(greek: Result, per_unit: float) -> Result:
    return greek.mapped(lambda x: x / per_unit)
