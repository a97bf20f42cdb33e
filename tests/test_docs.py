"""The manual's code runs, and its links lead somewhere."""

import re
import shlex
import shutil
import sys
import types

import pytest
from reference import ROOT

from dcc.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def steps(page):
    """Python blocks, and the `dcc` lines of sh blocks. Other fences are only for reading."""
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            yield "python", text
        elif language == "sh":
            lines = text.replace("\\\n", " ").splitlines()
            yield from (("sh", line) for line in lines if line.startswith("dcc "))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if any(steps(p))], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for language, text in steps(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), vars(module))
        else:
            assert main(shlex.split(text, comments=True)[1:]) == 0, text


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", BLOCK.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("contents", ["README.md", "docs/site/mkdocs.yml"])
def test_every_page_is_listed(contents):
    listed = (ROOT / contents).read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in listed] == []
