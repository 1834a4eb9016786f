"""FlexiblePlant: a plant that buys energy and sells reserve, on real or modelled prices."""

from typing import TYPE_CHECKING

from ilmgym.exports import lazily

if TYPE_CHECKING:
    from ilmgym.envs.plant.env import FlexiblePlant

__all__ = ["FlexiblePlant"]
__getattr__ = lazily(__name__, {"env": ("FlexiblePlant",)})
