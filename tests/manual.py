"""Running the examples of a page of the manual, as a reader would."""

import contextlib
import io
import re
import shlex
from pathlib import Path

from checks import command

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/index.md"
BLOCK = re.compile(r'^```(\w+)(?: title="(\S+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def is_example(language, text):
    return language == "python" or (language == "sh" and text.startswith("jaxcred "))


def run_page(page, folder):
    """Run them in order, check that they print finite numbers, and return their variables."""
    names, output = {"__name__": "example"}, io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stdout(output):
        for language, title, text in BLOCK.findall(page.read_text()):
            if title:
                Path(title).write_text(text)
            elif language == "python":
                exec(compile(text, page.name, "exec"), names)
            elif is_example(language, text):
                for line in text.splitlines():
                    run = command(*shlex.split(line, comments=True)[1:])
                    assert run.exit_code == 0, run.stderr
                    print(run.stdout)
    printed = output.getvalue()
    assert re.search(r"\d", printed) and not re.search(r"\b(nan|inf)\b", printed)
    return names
