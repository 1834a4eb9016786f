"""The picture of one decision, for `render_mode="rgb_array"`."""

from typing import Any

import numpy as np

from ilmgym.arrays import Array
from ilmgym.core.market import Market
from ilmgym.errors import unknown

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 2}


def checked_render_mode(render_mode: str | None) -> str | None:
    if render_mode not in (None, "rgb_array"):
        raise unknown("render mode", render_mode, ["rgb_array"])
    return render_mode


def picture(market: Market[Any], state: Any, action: Array) -> Array:
    """RGB pixels of a batch of one."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.6, 4.8), dpi=100, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    market.plot(figure, state, action)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
