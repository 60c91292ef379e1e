#!/usr/bin/env python3
"""Writes the docs' tables of figures that repeat exactly, or checks them.

Usage: scripts/figures.py TIERVM [--check] [NAME...]

A table follows a line `<!-- figures: NAME -->`, and `figure_tables.py` makes it.
The figures repeat for one build of tiervm, of the C compiler and of its library.
"""

import difflib
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from figure_tables import TABLES

DOCS = Path(__file__).parent.parent / "docs"
MARKED = re.compile(r"(<!-- figures: (\S+) -->\n)((?:\|.*\n)*)")


def render(name: str) -> str:
    """The first column is words, and the others are figures."""
    head, *rows = ([*row] for row in TABLES[name]())
    lines = [f"| {' | '.join(row)} |\n" for row in [head, *rows]]
    lines.insert(1, f"|---|{'--:|' * (len(head) - 1)}\n")
    return "".join(lines)


def update(page: Path, tables: dict[str, str], only_checks: bool) -> bool:
    """Returns whether the page was up to date."""
    old = page.read_text()
    new = MARKED.sub(lambda it: it[1] + tables.get(it[2], it[3]), old)
    before, after = old.splitlines(keepends=True), new.splitlines(keepends=True)
    sys.stdout.writelines(difflib.unified_diff(before, after, str(page), "now", n=0))
    if new != old and not only_checks:
        page.write_text(new)
    return new == old


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    only_checks = "--check" in sys.argv
    names = [it for it in sys.argv[2:] if it != "--check"] or [*TABLES]
    pages = sorted(DOCS.rglob("*.md"))
    marked = {it[2] for page in pages for it in MARKED.finditer(page.read_text())}
    if strays := (marked ^ set(TABLES)) | (set(names) - marked):
        sys.exit(f"{sorted(strays)} must be both in the docs and among {[*TABLES]}")
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        tables = dict(zip(names, pool.map(render, names), strict=True))
    were_right = [update(page, tables, only_checks) for page in pages]
    sys.exit(only_checks and not all(were_right))


if __name__ == "__main__":
    main()
