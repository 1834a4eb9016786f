"""What the four adapters have in common: the meaning of an environment's numbers."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ilmgym.arrays import Array
from ilmgym.core.episodes import Episodes
from ilmgym.core.market import Market
from ilmgym.errors import InputError
from ilmgym.params import whole_number

if TYPE_CHECKING:
    from ilmgym.physics import PowerFlow


class Adapter:
    market: Market[Any]
    _episodes: Episodes

    @property
    def parameters(self) -> dict[str, Any]:
        """The value in force of every parameter, defaults and those of the checks included."""
        return self.market.values_in_force()

    @property
    def observation_names(self) -> Sequence[str]:
        """What each entry of an observation is, with its unit."""
        return list(self.market.observation_names)

    @property
    def action_names(self) -> Sequence[str]:
        """What each entry of an action is, with its unit."""
        return list(self.market.action_names)

    @property
    def scenario(self) -> dict[str, Any]:
        """The inputs of the present decision by name, in MW and money: an array for each."""
        return self.market.read_scenario(self._episodes.present())

    @property
    def flow(self) -> "PowerFlow | None":
        """The AC flow of the intact network after the last action, or None without a network.

        After a reset, it is the flow if nothing is done.
        """
        return self.market.flow_after(*self._episodes.last_decision())

    def action_masks(self) -> Array:
        """Which discrete choices are not void now, in the layout that sb3-contrib takes."""
        return self._episodes.action_masks()

    def save_picture(self, path: str | Path, row: int = 0) -> None:
        """Write the picture of `render` as .svg, .pdf or .png, and its data beside it as .csv."""
        from ilmgym.core.figure_files import save_figure

        row = whole_number("row", row, 0)
        if row >= self._episodes.size:
            raise InputError(f"row={row}: must be below {self._episodes.size}, the number of rows")
        save_figure(self._episodes.figure(row), Path(path))


class LoneAdapter(Adapter):
    """An adapter of one environment, which drops the axis of the batch."""

    @property
    def scenario(self) -> dict[str, Any]:
        """The inputs of the present decision by name, in MW and money."""
        return {name: column.item(0) for name, column in super().scenario.items()}

    def action_masks(self) -> Array:
        return super().action_masks()[0]


def first_seed(env: Any) -> int:
    """The seed of a Gymnasium environment that was given none: its `np_random_seed`."""
    from_own_generator = env.np_random_seed < 0  # the user has set `np_random`
    return int(env.np_random.integers(2**62)) if from_own_generator else env.np_random_seed
