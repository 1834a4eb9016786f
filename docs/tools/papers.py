"""Write docs/papers.md from the recomputed figures: python docs/tools/papers.py"""

from pathlib import Path

from ilmgym.experiments.reports.formatting import markdown_table
from ilmgym.experiments.reproduce import PAPERS, reproduce

HEAD = """# The papers' results

`ilmgym reproduce` recomputes these figures, and `docs/tools/papers.py` writes this page from them.
The sources were read as text from character recognition, so a wrong digit may not be the author's.

| Status | Meaning |
|---|---|
| reproduced | Agrees within the stated tolerance |
| approximate | Comes close; the source leaves data out |
| erratum | The print contradicts the source's own model or data. ilmgym uses the computed value |
| missing data | The inputs are not given. A computed value holds under our stated assumptions |
"""
TITLES = {
    "wu": "Wu 2008",
    "liao": "Liao, Chen and Chen 2011",
    "tuan": "Tuan, Bhattacharya and Daalder 2005",
    "el-samahy": "El-Samahy 2008",
    "yousefi": "Yousefi, Nguyen, Zareipour and Malik 2012",
}
COLUMNS = ["Source", "Quantity", "Printed", "Computed", "Status", "Reason"]

if __name__ == "__main__":
    parts = [HEAD]
    for paper in PAPERS:
        rows = [vars(figure).values() for figure in reproduce(paper)]
        parts.append(f"## {TITLES[paper]}\n\n{markdown_table(COLUMNS, rows)}")
    (Path(__file__).parents[1] / "papers.md").write_text("\n".join(parts), encoding="utf-8")
