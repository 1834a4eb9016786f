"""Figures for a paper: vector files, with the data that they show."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch

from ilmgym.data.tables.export import write_csv
from ilmgym.errors import InputError
from ilmgym.files import write_atomically

FORMATS = ("svg", "pdf", "png")
_COLUMNS = ["panel", "series", "x_label", "x", "y_label", "y", "value"]


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure in the format of the path's ending, and its data beside it as .csv."""
    if (kind := path.suffix[1:].lower()) not in FORMATS:
        raise InputError(f"{path}: the name of a figure must end in .svg, .pdf or .png")
    data_file = path.with_suffix(".csv")
    if data_file.exists() and ",".join(_COLUMNS).encode() not in data_file.read_bytes()[:100]:
        raise InputError(f"{data_file}: the figure's data would replace it; rename the figure")
    content = io.BytesIO()
    figure.savefig(content, format=kind)
    write_atomically(path, content.getvalue())
    write_csv(figure_data(figure), data_file)


def figure_data(figure: Figure) -> pd.DataFrame:
    """A row for each point, bar and cell that is drawn. `value` is a bar's length or a colour."""
    rows = []
    for number, axes in enumerate(figure.axes, 1):
        panel = axes.get_title() or axes.get_title("left") or f"panel {number}"
        x_label, y_label = (
            text.replace("\\$", "$") for text in (axes.get_xlabel(), axes.get_ylabel())
        )
        for count, (label, points) in enumerate(_series(axes), 1):
            name = f"series {count}" if not label or label.startswith("_") else label
            rows += [(panel, name, x_label, x, y_label, y, value) for x, y, value in points]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _series(axes: Axes) -> Iterator[tuple[Any, list[tuple[Any, Any, Any]]]]:
    for line in axes.lines:
        # A line across the whole panel has a position on one axis only.
        on_x, on_y = line.get_transform().contains_branch_seperately(axes.transData)
        data = zip(line.get_xdata(), line.get_ydata(), strict=True)  # type: ignore[arg-type]
        yield line.get_label(), [(x if on_x else None, y if on_y else None, None) for x, y in data]
    for bars in axes.containers:
        if isinstance(bars, BarContainer):
            yield bars.get_label(), _bars(axes, bars)
    for patch in axes.patches:
        if isinstance(patch, StepPatch):
            values, edges, _ = patch.get_data()
            yield patch.get_label(), [(x, y, None) for x, y in zip(edges, values, strict=False)]
    for artist in [*axes.collections, *axes.images]:
        yield artist.get_label(), _points(artist, axes)


def _bars(axes: Axes, bars: BarContainer) -> list[tuple[Any, Any, Any]]:
    upright = bars.orientation != "horizontal"
    axis = axes.xaxis if upright else axes.yaxis
    ticks = axis.get_majorticklocs()
    names = dict(
        zip(np.round(ticks, 6), axis.get_major_formatter().format_ticks(list(ticks)), strict=True)
    )
    found = []
    for bar in bars.patches:
        (left, bottom), width, height = bar.get_xy(), bar.get_width(), bar.get_height()
        middle = round(left + width / 2 if upright else bottom + height / 2, 6)
        place = names.get(middle) or middle
        found.append((place, bottom + height, height) if upright else (left + width, place, width))
    return found


def _points(artist: Any, axes: Axes) -> list[tuple[Any, Any, Any]]:
    if isinstance(artist, QuadMesh) or artist in axes.images:
        cells = np.ma.filled(np.ma.atleast_2d(artist.get_array()).astype(float), np.nan)
        return [(x, y, cells[y, x]) for y, x in np.ndindex(cells.shape)] if cells.ndim == 2 else []
    colours = artist.get_array()
    if isinstance(artist, PathCollection):
        shapes = [[point] for point in np.asarray(artist.get_offsets())]
    else:
        shapes = [path.vertices for path in artist.get_paths()]
    values = (
        colours if colours is not None and len(colours) == len(shapes) else [None] * len(shapes)
    )
    return [(x, y, value) for shape, value in zip(shapes, values, strict=True) for x, y in shape]
