"""Runs the code on the manual's pages. `python -m tests.manual` redraws their figures."""

import os
import re
from pathlib import Path

import matplotlib
from matplotlib import pyplot

ROOT = Path(__file__).parent.parent
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M)


def run(page):
    """Execute a page's Python blocks in the current folder, after the set-up that it refers to."""
    matplotlib.use("Agg")
    namespace = {"__name__": "page"}
    setup = blocks(TUTORIAL, "python")[:1] if "[tutorial's fit]" in page.read_text("utf-8") else []
    for code in [*setup, *blocks(page, "python")]:
        exec(compile(code, page.name, "exec"), namespace)
    pyplot.close("all")
    return namespace


if __name__ == "__main__":
    os.chdir(ROOT / "docs" / "figures")
    for page in PAGES:
        if "figures/" in page.read_text("utf-8"):
            run(page)
