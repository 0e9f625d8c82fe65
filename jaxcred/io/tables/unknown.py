"""For tables in which most columns may be left out, so that a misspelt one must be refused."""

from jaxcred.errors import InputError, suggestion
from jaxcred.io.tables.options import flag
from jaxcred.io.tables.table import Table


def refuse_unknown_columns(table: Table, known: list[str], what: str) -> None:
    """Refuse any filled column that has no role, since ignoring it could change the result.

    The error says that the column "is no `what`", and suggests the nearest of the `known` titles.
    """
    unknown = [c for c in table.columns.unused() if c.role is None and not c.is_dismissed]
    if unknown:
        table.columns.check_stated()
        lines = [
            f"column '{table.title(c.index)}' is no {what}. " + suggestion(c.text, known)
            for c in unknown
        ]
        leave = flag("columns", "unused", ",unused=".join(map(table.columns.header, unknown)))
        raise InputError("\n  ".join([*lines, f"To leave such columns unread, set {leave}."]))
