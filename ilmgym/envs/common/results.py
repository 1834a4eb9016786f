"""What every `ilmgym clear` command returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Cleared:
    """One clearing, ready to print or to write as JSON and CSV files."""

    objective: float
    """The optimised value."""
    unit: str
    """The objective's unit."""
    reference: str
    """`exact` for a proved global optimum, `local` for the best of several starts, and so on."""
    tables: dict[str, pd.DataFrame]
    """`awards` and `prices` at least. Column names carry units."""
    facts: dict[str, Any] = field(default_factory=dict)
    """Further single values, such as `shortage_mw` or `secure`."""

    def to_json(self) -> dict[str, Any]:
        tables = {name: table.to_dict("records") for name, table in self.tables.items()}
        head = {"objective": self.objective, "unit": self.unit, "reference": self.reference}
        return head | self.facts | tables
