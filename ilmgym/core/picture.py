"""The picture of one decision, for `render_mode="rgb_array"`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ilmgym.arrays import Array
from ilmgym.core.market import Market
from ilmgym.errors import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 2}


def checked_render_mode(render_mode: str | None) -> str | None:
    if render_mode not in (None, "rgb_array"):
        raise unknown("render mode", render_mode, ["rgb_array"])
    return render_mode


def drawn_figure(market: Market[Any], state: Any, action: Array) -> "Figure":
    """The figure of a batch of one."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.6, 4.8), dpi=100, layout="constrained")
    market.plot(figure, state, action)
    return figure


def pixels(figure: "Figure") -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
