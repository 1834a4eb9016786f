"""A self-contained HTML page of text, tables and figures. All text is escaped."""

import base64
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from ilmgym.arrays import Floats
from ilmgym.core.figure_files import save_figure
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
    "pdf.fonttype": 42,  # journals refuse matplotlib's default, Type 3
}
_INTERVAL = re.compile(r"\[([-\d,.%]+), ")

CURVE_LABELS = {"gap": "Gap (%)", "score": "Score", "gain": "Gain over idle ({money})"}


def fit_curve_axes(axes: Axes, measure: str, curve: Floats, levels: Any, money: str) -> None:
    """Label a learning curve, on a scale that includes the `curve` and the benchmarks' `levels`.

    An untrained policy can be a thousand times worse than a trained one, so the scale is then
    logarithmic, apart from a linear stretch around zero.
    """
    shown = np.append(curve, levels)
    shown = shown[np.isfinite(shown)]
    sizes = np.abs(curve[np.isfinite(curve) & (curve != 0)])
    least = 1.0 if measure == "score" else max(sizes.min(initial=np.inf), 0.01)
    if measure != "gain" and np.abs(shown).max(initial=0) > 10 * least:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.7)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:z,.10g}"))
    if len(shown) and np.ptp(shown) > 0:
        scale = axes.yaxis.get_transform()
        low, high = scale.transform(np.array([shown.min(), shown.max()]))
        margin = 0.06 * (high - low)
        axes.set_ylim(*scale.inverted().transform(np.array([low - margin, high + margin])))
    axes.set(xlabel="Training steps", ylabel=CURVE_LABELS[measure].format(money=money))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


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
        # A narrow column may break before an interval, but not within it.
        rows = [[_INTERVAL.sub("[\\1,\u00a0", cell) for cell in row] for row in rows]
        table = {"columns": list(frame.columns), "rows": rows, "numeric": numeric}
        self._blocks.append({"table": table, "caption": caption})

    @contextmanager
    def figure(
        self, caption: str, width: float = 8.0, height: float = 4.0, heading: str = ""
    ) -> Iterator[Figure]:
        """Yields an empty figure, sized in inches. Once drawn on, it is added under `heading`."""
        png = io.BytesIO()
        with matplotlib.rc_context(_STYLE):
            figure = Figure(figsize=(width, height), layout="constrained")
            yield figure
            if not figure.axes:
                return
            figure.savefig(png, format="png", dpi=150)
        if heading:
            self.heading(heading)
        image = {"png": base64.b64encode(png.getvalue()).decode(), "pixels": round(100 * width)}
        self._blocks.append({"image": image, "caption": caption, "figure": figure})

    def write(self, path: Path, figures: str | None = None) -> list[Path]:
        """With `figures`, a format such as "pdf", also write each figure and its data as CSV.

        They are named after their headings, in a folder beside the page. Returns their paths.
        """
        template = _TEMPLATES.get_template("page.html")
        write_atomically(path, template.render(title=self._title, blocks=self._blocks))
        folder = path.with_name("figures" if path.stem == "report" else f"{path.stem}-figures")
        files: list[Path] = []
        names: Counter[str] = Counter()
        name = "figure"
        for block in self._blocks if figures else ():
            name = "-".join(re.findall(r"\w+", block.get("heading", "").lower())) or name
            if "figure" in block:
                names[name] += 1
                files.append(folder / f"{name}{f'-{names[name]}' * (names[name] > 1)}.{figures}")
                folder.mkdir(exist_ok=True)
                with matplotlib.rc_context(_STYLE):
                    save_figure(block["figure"], files[-1])
        return files
