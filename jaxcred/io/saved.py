"""Saved models: JSON that holds each constructor's arguments. Loading runs no code."""

import dataclasses
import datetime
import importlib
import json
from typing import Any

import equinox as eqx
import numpy as np

from jaxcred.core.fields import arguments_of
from jaxcred.core.implied import WithRecovery
from jaxcred.core.node import Node, kinds_of, revalidate
from jaxcred.engine.model import Model
from jaxcred.errors import InputError, located, suggestion
from jaxcred.io.files import FilePath, decode, read_bytes, write_text
from jaxcred.models import FAMILIES
from jaxcred.numerics.markov import with_true_diagonal

FORMAT = "jaxcred-model"
#: Version 2 added keys to version 1 and changed none, so both are read in the same way.
FORMAT_VERSION = 2


def save(model: Model, path: FilePath) -> None:
    """Save a model as JSON. Any old file is replaced in one step, or not at all."""
    if not isinstance(model, Model):
        raise InputError(
            f"is of type {type(model).__name__}. Pass a model, such as fit.model.", key="model"
        )
    revalidate(model)  # `eqx.tree_at` and Optax skip the constructors
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": model.kind,
        "model": _encode(model, "model"),
    }
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def load(path: FilePath) -> Model:
    """Load a model that `save` or `--out` wrote."""
    with located(str(path)):
        try:
            document = json.loads(decode(read_bytes(path))[0])
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"is not valid JSON ({error}). Save the model again.") from None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError("is not a saved jaxcred model. Make one with --out or jaxcred.save.")
        if (version := document.get("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"has format version {version!r}, and this jaxcred reads 1 to {FORMAT_VERSION}. "
                "Upgrade jaxcred."
            )
        if str(kind := document.get("kind")) not in FAMILIES:
            raise InputError(f"is {kind!r}. {suggestion(kind, FAMILIES)}", key="kind")
        importlib.import_module(f"jaxcred.models.{FAMILIES[str(kind)]}")  # defines its classes
        return _decode(document.get("model"), Model, "model")


def _encode(value: object, key: str) -> object:
    """A model, or one of its arguments, as JSON's types. `key` is its dotted name, for errors."""
    if isinstance(value, Node) and type(value).__module__.startswith("jaxcred."):
        fields = {f.name: getattr(value, f.name) for f in arguments_of(type(value))}
        for field in dataclasses.fields(value):
            if "row_sum" in field.metadata and fields[field.name] is not None:
                fields[field.name] = with_true_diagonal(
                    fields[field.name], field.metadata["row_sum"]
                )
        encoded = {name: _encode(x, f"{key}.{name}") for name, x in fields.items() if x is not None}
        return (
            {"kind": vars(type(value))["kind"]} if "kind" in vars(type(value)) else {}
        ) | encoded
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    if isinstance(value, tuple | list):
        return [_encode(item, key) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, str | float | int):
        return value
    raise InputError(
        "is your own code, which JSON cannot hold. Save the model without it.", key=key
    )


def _decode(keys: object, base: type, key: str) -> Any:
    """Construct a `base`, or its subclass of the saved `kind`, from what `_encode` wrote."""
    kinds = kinds_of(base)
    if not isinstance(keys, dict) or (kinds and str(keys.get("kind")) not in kinds):
        raise InputError("is damaged: it has no known kind. Save the model again.", key=key)
    cls = kinds[keys["kind"]] if kinds else base
    fields = {field.name: field for field in arguments_of(cls)}
    needed = {name for name, field in fields.items() if field.default is dataclasses.MISSING}
    for name in sorted((keys.keys() - fields.keys() - {"kind"}) | (needed - keys.keys())):
        cause = "is missing" if name in needed else "is not a known key"
        raise InputError(f"{cause}. Save the model again.", key=f"{key}.{name}")
    arguments = {
        name: _decode(value, inner, f"{key}.{name}")
        if (inner := fields[name].metadata.get("part"))
        else value
        for name, value in keys.items()
        if name != "kind"
    }
    # A file holds the recovery that came with a pool's spreads as if it had been given.
    stated = getattr(arguments.get("spreads"), "recovery", None)
    is_stated = stated is not None and arguments.get("recovery") == np.asarray(stated).tolist()
    if is_stated and issubclass(cls, WithRecovery):
        del arguments["recovery"]
    with located(key):
        return cls(**arguments)
