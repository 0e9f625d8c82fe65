"""Reading and writing whole files safely."""

import codecs
import contextvars
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcred.errors import InputError

FilePath = str | os.PathLike[str]

MAX_FILE_BYTES = 50_000_000
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936)]
_OUTPUTS: contextvars.ContextVar[tuple[Path, ...]] = contextvars.ContextVar("outputs", default=())


@contextmanager
def about_to_write(paths: Iterable[Path]) -> Iterator[None]:
    """Refuse to read any of these files, since the run would then overwrite its own input."""
    token = _OUTPUTS.set(tuple(paths))
    try:
        yield
    finally:
        _OUTPUTS.reset(token)


def read_bytes(path: FilePath) -> bytes:
    """A file's contents. One that is empty, too large or also an output is refused."""
    try:
        is_output = any(output.exists() and output.samefile(path) for output in _OUTPUTS.get())
        with Path(path).open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {cause}. Check the path.") from None
    if is_output:
        raise InputError("is also named as an output, and would be overwritten. Pick another name.")
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"is above the limit of {MAX_FILE_BYTES // 10**6} MB. Cut it down.")
    if not content.strip():
        raise InputError("is empty. Check that it was saved.")
    return content


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed.

    `encoding` comes first, then a byte-order mark or the zeros of UTF-16, and then UTF-8.
    """
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if not marked and content[:200].count(0) > len(content[:200]) / 4:
        marked = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text, guess = content.decode(encoding or marked or "utf-8"), None
    except (ValueError, LookupError) as error:
        if encoding or marked:
            raise InputError(
                f"is not {encoding or marked} text ({error}). Set --encoding."
            ) from None
        guess = _code_page(content)
        text = content.decode(guess, "replace")
    if "\0" in text:
        raise InputError("is not a text file or a workbook. Save it as CSV or xlsx.")
    return text.removeprefix("\ufeff"), guess


def _code_page(content: bytes) -> str:
    """The likeliest Windows code page. Western European wins wherever it is plausible."""
    from charset_normalizer import from_bytes

    matches = from_bytes(content, cp_isolation=_CODE_PAGES)
    plausible = {page for match in matches for page in match.could_be_from_charset}
    best = matches.best()
    return "cp1252" if best is None or "cp1252" in plausible else best.encoding


def check_writable(path: FilePath) -> None:
    """Refuse an output path before the work starts, rather than after it."""
    target = Path(path)
    if target.exists() and not target.is_file():
        raise InputError("is a folder or a device. Give a file name.", place=str(path))
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise InputError("has no writable folder. Create the folder first.", place=str(path))


def write_text(path: FilePath, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "replace"))


def write_bytes(path: FilePath, content: bytes) -> None:
    """Replace a file in one step, so that a kill or a full disk leaves the old one whole."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"cannot be written: {error.strerror}. Any old file is unchanged.", place=str(path)
        ) from None
    finally:
        draft.unlink(missing_ok=True)
