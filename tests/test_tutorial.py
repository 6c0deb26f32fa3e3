"""The tutorial's commands and its Python, just as they are printed."""

import re
import shlex
from pathlib import Path

import pytest

from dasksparc.cli import execute

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.slow
def test_the_tutorial_runs_and_gives_its_numbers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (DOCS / "tutorial.md").read_text("utf-8")
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        for program, *words in map(shlex.split, block.splitlines() if language == "sh" else ()):
            assert program == "dasksparc" and execute(words) == 0, words
        if language == "python":
            printed = capsys.readouterr()
            exec(block, {})
            change = float(capsys.readouterr().out.split()[0])
    assert "Warning" not in printed.err
    assert change == pytest.approx(float(re.search(r"This prints (\S+) kcal/mol", text)[1]), abs=0.11)
    gibbs = r"Gibbs energy +(\S+) Ha"
    assert float(re.search(gibbs, printed.out)[1]) == pytest.approx(float(re.search(gibbs, text)[1]), abs=1e-4)
    assert all((tmp_path / name).stat().st_size for name in ("hcn.html", "relax-density.cube", "methods.txt"))


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(path):
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
                for heading in re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))}

    links = [(page, *link) for page in (DOCS.parent / "README.md", *DOCS.glob("*.md"))
             for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))]
    assert len(links) > 100
    assert [(page.name, name, anchor) for page, name, anchor in links for target in [page.parent / (name or page.name)]
            if not target.exists() or anchor and anchor not in anchors(target)] == []
