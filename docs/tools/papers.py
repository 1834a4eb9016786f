"""Recompute the papers' figures: python docs/tools/papers.py

This writes docs/papers.md, and the table against which the tests pin each computed value.
"""

import csv
from collections import Counter
from dataclasses import astuple, fields
from pathlib import Path

from ilmgym.envs.common.figures import Figure
from ilmgym.experiments.reports.formatting import markdown_table
from ilmgym.experiments.reproduce import PAPERS, reproduce

ROOT = Path(__file__).parents[2]
PAGE, PINS = ROOT / "docs/papers.md", ROOT / "tests/experiments/paper_figures.csv"

HEAD = """# The papers' results

`ilmgym reproduce` recomputes these figures. `python docs/tools/papers.py` writes this page from
them, and the table by which the tests pin every computed value. The sources were read as text from
character recognition, so a wrong digit may not be the author's. The page is for readers who have
the sources at hand, and so uses their symbols and the numbers of their equations.
"""
MEANINGS = {
    "reproduced": "It follows from the source's model and data, within the tolerance.",
    "fitted": "It agrees because an input was chosen to make it agree, so it confirms little.",
    "approximate": "The source leaves data out. It is within the tolerance, within 10 %, and on "
    "the same side of the source's own limit.",
    "differs": "It disagrees, and nothing shows that the source is at fault.",
    "erratum": "A calculation shows that the print contradicts the source's own model or data.",
    "missing data": "The inputs are not given. A computed value holds under our assumptions.",
}
TITLES = {
    "wu": "Wu 2008",
    "liao": "Liao, Chen and Chen 2011",
    "tuan": "Tuan, Bhattacharya and Daalder 2005",
    "el-samahy": "El-Samahy 2008",
    "yousefi": "Yousefi, Nguyen, Zareipour and Malik 2012",
}
TAIL = """A tolerance is in the unit of its figure. A figure outside it is a `mismatch`, which makes
`ilmgym reproduce` exit with status 1.
"""


def write_page(papers: dict[str, list[Figure]]) -> None:
    counts = Counter(figure.status for figures in papers.values() for figure in figures)
    statuses = [(status, counts[status], meaning) for status, meaning in MEANINGS.items()]
    parts = [HEAD, markdown_table(["Status", "Rows", "Meaning"], statuses), TAIL]
    columns = [field.name.capitalize() for field in fields(Figure)]
    for paper, figures in papers.items():
        parts.append(f"## {TITLES[paper]}\n\n{markdown_table(columns, map(astuple, figures))}")
    PAGE.write_text("\n".join(parts), encoding="utf-8")


def write_pins(papers: dict[str, list[Figure]]) -> None:
    with PINS.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["paper", "place", "quantity", "computed", "status"])
        for paper, figures in papers.items():
            for each in figures:
                computed = "" if each.computed is None else f"{round(each.computed, 6):z.7g}"
                place = each.source.partition(", ")[2]
                table.writerow([paper, place, each.quantity, computed, each.status])


if __name__ == "__main__":
    papers = {paper: reproduce(paper) for paper in PAPERS}
    for figure in (figure for figures in papers.values() for figure in figures):
        if figure.status == "mismatch":
            raise SystemExit(f"Nothing was written, because of this mismatch: {figure}")
    write_page(papers)
    write_pins(papers)
