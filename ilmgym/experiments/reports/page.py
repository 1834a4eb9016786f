"""A self-contained HTML page of text, tables and figures. All text is escaped."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from ilmgym.experiments.reports.formatting import cell_text, is_numeric
from ilmgym.files import write_atomically

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, ""), autoescape=True, trim_blocks=True
)
_STYLE: Any = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "font.size": 10,
}


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        self._blocks.append({"heading": text})

    def text(self, text: str) -> None:
        self._blocks.append({"text": text})

    def table(self, frame: pd.DataFrame, caption: str = "") -> None:
        rows = [[cell_text(cell) for cell in row] for row in frame.itertuples(index=False)]
        numeric = [is_numeric(column) for column in zip(*rows, strict=True)]
        table = {"columns": list(frame.columns), "rows": rows, "numeric": numeric}
        self._blocks.append({"table": table, "caption": caption})

    @contextmanager
    def figure(self, caption: str, width: float = 8.0, height: float = 4.0) -> Iterator[Figure]:
        """Yields an empty figure, sized in inches, and adds what was drawn on it."""
        png = io.BytesIO()
        with matplotlib.rc_context(_STYLE):
            figure = Figure(figsize=(width, height), layout="constrained")
            yield figure
            figure.savefig(png, format="png", dpi=150)
        image = {"png": base64.b64encode(png.getvalue()).decode(), "pixels": round(100 * width)}
        self._blocks.append({"image": image, "caption": caption})

    def write(self, path: Path) -> None:
        template = _TEMPLATES.get_template("page.html")
        write_atomically(path, template.render(title=self._title, blocks=self._blocks))
