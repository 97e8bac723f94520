"""The manual runs, and its links lead somewhere."""

import ast
import inspect
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mvarray
from tests.project.test_reference import EVERYTHING, PUBLIC
from tests.support.programs import ENVIRONMENT, ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def program_of(page):
    """The ``python`` blocks in order. Those fenced as ``py`` need a GPU or a cluster."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(program_of, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    names = {"__name__": "example"}
    exec(compile(program_of(page), str(page), "exec"), names)
    assert names["mvarray"] is mvarray


def test_the_embedding_job_of_the_readme_runs_on_shards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vectors = np.random.default_rng(0).normal(size=(4200, 24)).astype(np.float32)
    vectors[-50:] = vectors[:50]
    (tmp_path / "shards").mkdir()
    for i, part in enumerate(np.split(vectors, 2)):
        pd.DataFrame({"embedding": list(part)}).to_parquet(f"shards/part-{i}.parquet")
    (job,) = re.findall(r"^```py\n(.*?)^```", PAGES[0].read_text(), re.S | re.M)
    exec(job, {})
    labels = mvarray.load("topics.safetensors").labels_
    assert labels[-50:].tolist() == labels[:50].tolist()
    assert len(set(labels)) == 4096


def test_the_calls_that_replace_the_peers_exist_and_take_their_arguments():
    rows = re.findall(r"^\|.*\|(.*)\|$", (ROOT / "docs/switching.md").read_text(), re.M)
    spans = [ast.parse(code, mode="eval").body for code in re.findall("`(.*?)`", "".join(rows))]
    names = {span.id for span in spans if isinstance(span, ast.Name)}
    members = "fit predict cluster_centers_ history_ centers labels inertia rows distances"
    assert names - set(PUBLIC) == set(members.split())
    calls = [span for span in spans if isinstance(span, ast.Call)]
    assert calls
    for call in calls:
        signature = inspect.signature(PUBLIC[ast.unparse(call.func)])
        signature.bind(*call.args, **{keyword.arg: None for keyword in call.keywords})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    """In the repository. Building the site checks them there."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"


def test_the_reference_lists_exactly_the_public_names():
    """A name that appears there is promised for good, so it is added or removed by hand."""
    text = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: mvarray\.(.*)", text, re.M)) == sorted(PUBLIC)


def test_the_site_shows_all_that_is_public_and_stands_alone(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = "".join(page.read_text() for page in tmp_path.glob("reference/*.html"))
    assert set(EVERYTHING) - set(re.findall(r'<h\d id="mvarray\.([\w.]+)"', reference)) == set()
    assert re.findall(r"mvarray(?:_backends|(?:\.\w+)*\._)[\w.]*", reference) == []
    site = "".join(page.read_text() for page in tmp_path.rglob("*.html"))
    assert re.findall(r'<(?:script|link|img)[^>]*"(?:https?:)?//[^>]*>', site) == []
