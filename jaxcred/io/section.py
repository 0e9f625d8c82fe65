"""One table of a job file, and how it becomes a model, a product or a method.

A job key is a constructor's argument, with `_pct` or `_bp` added where its field states a unit. The
constructors do the checking, so Python and job files refuse the same things in the same words.
"""

import dataclasses
import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from jaxcred.core.fields import arguments_of, job_key
from jaxcred.core.node import Node, kinds_of
from jaxcred.core.ranges import UNITS
from jaxcred.errors import InputError, suggestion
from jaxcred.io.tables.options import check_reading
from jaxcred.io.tables.record import records

Built = TypeVar("Built", bound=Node)
Value = TypeVar("Value")


class Section:
    """The keys of one table. Each key is taken once, and any left over is an error.

    Paths are relative to `folder`, and the job's `trade_date` picks the rows of the files it reads.
    """

    def __init__(
        self, name: str, keys: object, folder: Path, trade_date: datetime.date | None = None
    ) -> None:
        if not isinstance(keys, dict):
            raise InputError(f"must be a table. Write it as [{name}].", key=name)
        self.name, self.folder, self.trade_date = name, folder, trade_date
        self._keys = dict(keys)
        self._known: list[str] = []

    def __contains__(self, key: str) -> bool:
        """Whether a key is still to be taken. Asking makes it a suggestion for a misspelt key."""
        self._known.append(key)
        return key in self._keys

    def full(self, key: str) -> str:
        """A key's dotted name in the job, such as "model.recovery"."""
        return f"{self.name}.{key}" if self.name else key

    def error(self, key: str, message: str) -> InputError:
        return InputError(message, key=self.full(key))

    def peek(self, key: str) -> Any:
        """A key's value, or None, without taking it."""
        return self._keys.get(key)

    def take(self, key: str, default: object = ...) -> Any:
        """Remove a key and return its value. A missing key is an error, unless it has a default."""
        if key in self:
            return self._keys.pop(key)
        if default is ...:
            for other in self._keys:
                if suggestion(other, [key]).startswith("Did") and other not in self._known:
                    raise self.error(key, f"is missing. Is '{other}' a misspelling of it?")
            raise self.error(key, "is missing. Add it; `jaxcred example` shows working jobs.")
        return default

    def table(self, key: str, *, optional: bool = False) -> "Section":
        """Take a key that holds a nested table. An `optional` one that is missing is empty."""
        keys = self.take(key, {} if optional else ...)
        return Section(self.full(key), keys, self.folder, self.trade_date)

    def kind(self, kinds: Mapping[str, Value], default: object = ...) -> Value:
        """Take the key `kind`, or else `default`, and return its entry in `kinds`."""
        if "kind" not in self and default is ...:
            raise self.error("kind", f"is missing. Use one of: {', '.join(kinds)}.")
        kind = self.take("kind", default)
        if not isinstance(kind, str) or kind not in kinds:
            near = suggestion(kind, kinds)
            choices = f" The choices are: {', '.join(kinds)}." if near.startswith("Did") else ""
            raise self.error("kind", f"is {kind!r}, which is no choice here. {near}{choices}")
        return kinds[kind]

    def read(self, key: str, reader: Callable[..., Value], *, is_table: bool = True) -> Value:
        """Take a key that names a file, as in `key = "path"`, and return what `reader` makes of it.

        A table may also be `{file = "path", sheet = ...}`, or typed in as its columns.
        """
        given, options = self.take(key), {}
        if is_table and isinstance(given, dict) and "file" in given:
            options = dict(given)
            given = options.pop("file")
        if not isinstance(given, str) and not (is_table and isinstance(given, dict)):
            raise self.error(key, 'must name a file, as in "prices.csv".')
        if is_table and self.trade_date is not None:
            options = {"trade_date": self.trade_date} | options
        try:
            check_reading(options)
            value = reader(self.folder / given if isinstance(given, str) else given, **options)
        except InputError as error:
            raise self.error(key, f"{error}{_as_keys(key, given, error.message)}") from None
        if isinstance(given, dict) and (read := records()):
            read[-1].name = self.full(key)
        return value

    def close(self) -> None:
        """Refuse any key that has not been taken."""
        for key in self._keys:
            raise self.error(
                key, f"is not a known key. {suggestion(key, dict.fromkeys(self._known))}"
            )

    @contextmanager
    def naming(self, cls: type) -> Iterator[None]:
        """Turn the argument that an error names into its job key."""
        try:
            yield
        except InputError as error:
            keys = {field.name: job_key(field) for field in dataclasses.fields(cls)}
            if error.key is None or error.key.split(".")[0] in keys:
                error.key = self.full(keys.get(error.key, error.key)) if error.key else self.name
            raise

    def build(self, cls: type[Built], **given: object) -> Built:
        """Construct `cls` from the keys that are left, and the arguments that are `given`."""
        fields = [field for field in arguments_of(cls) if field.name not in given]
        present = [field for field in fields if job_key(field) in self]
        arguments = {field.name: self._argument(field) for field in present}
        self.close()
        for field in fields:
            if field.name not in arguments and field.default is dataclasses.MISSING:
                self.take(job_key(field))
        with self.naming(cls):
            return cls(**arguments, **given)

    def _argument(self, field: dataclasses.Field[object]) -> object:
        """Take a field's job key as its argument: a nested table built, `_pct` or `_bp` scaled."""
        key = job_key(field)
        if base := field.metadata.get("part"):
            table, kinds = self.table(key), kinds_of(base)
            if len(kinds) > 1 or (kinds and "kind" in table):
                return table.build(table.kind(kinds))
            return table.build(next(iter(kinds.values()), base))
        value = self.take(key)
        if unit := field.metadata.get("unit"):
            try:
                return field.metadata["clean"](value, UNITS[unit])
            except InputError as error:
                raise self.error(key, error.message) from None
        return value


def _as_keys(key: str, given: object, message: str) -> str:
    """A sentence that spells the first reading flag in `message` as a job key, or else ""."""
    match = re.search(
        r"--(columns|where|unit|sheet|decimal|date-order|duplicates) ('.*?'|\S*\w)", message
    )
    if match is None or not isinstance(given, str):
        return ""
    option, value = match[1].replace("-", "_"), match[2].strip("'")
    return f' In a job, write {key} = {{file = "{given}", {option} = "{value}"}}.'
