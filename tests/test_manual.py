"""Every example in the README and the manual runs, in order, page by page."""

import re
import shlex
from pathlib import Path

import pytest
from checks import command

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r'^```(\w+)(?: title="(\S+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def is_example(language, text):
    return language == "python" or (language == "sh" and text.startswith("jaxcred "))


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if any(is_example(language, text) for language, _, text in BLOCK.findall(page.read_text()))
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "example"}, ""
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif is_example(language, text):
            for line in text.splitlines():
                run = command(*shlex.split(line, comments=True)[1:])
                assert run.exit_code == 0, run.stderr
                printed += run.stdout
    printed += capsys.readouterr().out
    assert re.search(r"\d", printed) and not re.search(r"\b(nan|inf)\b", printed)
