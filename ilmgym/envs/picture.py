"""The picture of one decision, for `render_mode="rgb_array"`."""

from typing import Any

import numpy as np

from ilmgym.arrays import Array
from ilmgym.envs.actions import checked_actions
from ilmgym.envs.market import Market
from ilmgym.errors import unknown

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 2}


def checked_render_mode(render_mode: str | None) -> str | None:
    if render_mode not in (None, "rgb_array"):
        raise unknown("render mode", render_mode, ["rgb_array"])
    return render_mode


def picture(market: Market[Any], state: Any, action: Array | None) -> Array:
    """RGB pixels of a batch of one. Without an action, the market is shown idle."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    if action is None:
        action = checked_actions(market.action_space, market.idle(state), 1)
    figure = Figure(figsize=(9.6, 4.8), dpi=100, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    market.plot(figure, state, action)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
