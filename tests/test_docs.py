"""Every Python block of the README and the manual runs, and shows its true output."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```(python|pycon)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if blocks(page)],
    ids=lambda page: page.name,
)
def test_page(page):
    names, runner = {"__name__": "__main__"}, doctest.DocTestRunner()
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            code = code.replace("\n\n", "\n<BLANKLINE>\n")  # the page shows real blank lines
            session = doctest.DocTestParser().get_doctest(code, names, page.name, page.name, 0)
            assert not runner.run(session, clear_globs=False).failed
            names = session.globs
    plt.close("all")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere_and_printed_tables_fit(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\(([\w./]+)[#)]", text):
        assert (page.parent / target).exists(), target
    for _, code in blocks(page):
        assert all(len(line) <= 100 for line in code.splitlines())
