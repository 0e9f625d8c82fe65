"""Every example in the README and the manual runs, in order, page by page.

tests/models/loss/test_option_fit.py runs the tutorial, and examines its fit.
"""

import pytest
from manual import BLOCK, ROOT, TUTORIAL, is_example, run_page

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if any(is_example(language, text) for language, _, text in BLOCK.findall(page.read_text()))
    and page != TUTORIAL
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    run_page(page, tmp_path)
