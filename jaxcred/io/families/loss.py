"""The loss models in job files."""

import dataclasses
from collections.abc import Callable

from jaxcred.io.quotes import read_quotes
from jaxcred.io.saved import load
from jaxcred.io.section import Section
from jaxcred.io.spreads import read_spreads
from jaxcred.io.volatilities import read_volatilities
from jaxcred.models.loss import SLI, LocalIntensity

#: The keys of each kind of local intensity, beside those that describe the pool.
_LOCAL_KINDS = {"calibrated": (), "independent": ("rate",), "surface": ("intensity", "times")}


def _saved(section: Section) -> LocalIntensity:
    """The local intensity that is saved in `file`, alone or inside an SLI model."""
    model = section.read("file", load, is_table=False)
    model = model.local if isinstance(model, SLI) else model
    if not isinstance(model, LocalIntensity):
        raise section.error("file", f"holds a {model.kind} model. Give a local intensity.")
    return model


def _local(section: Section) -> LocalIntensity:
    """The table `local`: a saved model with a few keys changed, or one of `_LOCAL_KINDS`."""
    if "file" in section:
        section.kind(_LOCAL_KINDS, "calibrated")
        model = _saved(section)
        changes = {
            key: section.take(key)
            for key in ("names", "recovery", "scale", "slope", "tail_recovery")
            if key in section
        }
        section.close()
        if changes.get("names", model.names) != model.names:
            raise section.error("names", f"differs from the file's {model.names}. Remove it.")
        with section.naming(LocalIntensity):
            return dataclasses.replace(model, **changes)
    kind_keys = section.kind(_LOCAL_KINDS)
    unset = {"rate": None, "intensity": None, "times": (), "quotes": None, "solution": None}
    absent = {name: value for name, value in unset.items() if name not in kind_keys}
    if kind_keys:
        model = section.build(LocalIntensity, **absent)
        if getattr(model, kind_keys[0]) is None:
            section.take(kind_keys[0])  # raises the error for a missing key
        return model
    quotes = section.read("quotes", read_quotes)
    readers: dict[str, Callable[..., object]] = {
        "spreads": read_spreads,
        "options": read_volatilities,
    }
    tables = {
        key: section.read(key, reader) if key in section else None
        for key, reader in readers.items()
    }
    return section.build(LocalIntensity, **absent | tables | {"quotes": quotes})


def _local_intensity(section: Section) -> LocalIntensity:
    table = section.table("local")
    section.close()
    return _local(table)


def _sli(section: Section) -> SLI:
    local = _saved(section) if "file" in section else _local(section.table("local"))
    return section.build(SLI, local=local)


BUILDERS = {LocalIntensity.kind: _local_intensity, SLI.kind: _sli}
