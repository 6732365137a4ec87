"""The code in the docs runs as it stands, and their links lead somewhere.

A page's ```python blocks run in order, as one script. A fragment, or one that needs the reader's own files or a
long run, is marked ```py, and is only compiled.
"""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def links(page):
    """Each relative link's file and anchor."""
    found = re.findall(r"\]\((?![a-z]+:)([^)#]*)#?([^)]*)\)", re.sub("`[^`\n]*`", "", prose(page)))
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in found]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.filterwarnings("error::carmcmc.ConvergenceWarning")
@each([page for page in PAGES if blocks(page, "python")])
def test_a_pages_code_runs_and_prints_its_answer(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    try:
        exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    finally:
        pyplot.close("all")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@each([page for page in PAGES if blocks(page, "py")])
def test_fragments_are_python(page):
    for block in blocks(page, "py"):
        compile(block, page.name, "exec")


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in links(page):
        assert path.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], (
                path
            )


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {path for path, _ in links(PAGES[0])}
