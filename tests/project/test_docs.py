"""The manual runs, and its links lead somewhere."""

import re

import pytest

import mvarray
from docs import make_reference
from tests.support.programs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def program_of(page):
    """The ``python`` blocks in order. Those fenced as ``py`` need a GPU or a cluster."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(program_of, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    names = {"__name__": "example"}
    exec(compile(program_of(page), str(page), "exec"), names)
    assert names["mvarray"] is mvarray


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"


def test_the_reference_lists_exactly_the_public_names():
    """A name that appears here is promised for good, so the page must be rewritten on purpose."""
    page = make_reference.PAGE.read_text(encoding="utf-8")
    assert page == make_reference.reference(), "run python -m docs.make_reference"
    assert all(f"**`{name}`**" in page for name in mvarray.__all__)
