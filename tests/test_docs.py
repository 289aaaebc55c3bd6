"""Every example in the README and the docs runs: Python blocks, and the jaxcopy lines of shell blocks."""

import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxcopy.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    for language, code in re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            yield code
        else:
            for line in re.findall(r"(?:^|&& )(jaxcopy .*)", code.replace("\\\n", " "), re.MULTILINE):
                yield shlex.split(line, comments=True)


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    namespace = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), namespace)
            continue
        monkeypatch.setattr(sys, "argv", example)
        with pytest.raises(SystemExit) as ending:
            main()
        assert not ending.value.code, example


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
