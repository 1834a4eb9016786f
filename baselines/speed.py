"""Measure every speed beside its peer, and write results/speed.md.

python baselines/speed.py              everything, in one run
python baselines/speed.py reserve opf  only some of the modules in speeds/, and only print
"""

import os
import sys
from importlib import import_module
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"  # before numpy loads

from results_page import write_results  # noqa: E402
from speeds.timing import Row  # noqa: E402

from ilmgym.experiments.reports.formatting import markdown_table  # noqa: E402

FOLDER = Path(__file__).with_name("speeds")
COLUMNS = ["Task", "Time", "Peer", "Its time", "Ratio", "Target"]


def time_text(seconds: float | None) -> str:
    if seconds is None:
        return ""
    unit, size = next(
        (u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= s or u == "µs"
    )
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def cells(row: Row) -> list[str]:
    ratio = None if row.peer_seconds is None else row.peer_seconds / row.seconds
    missed = row.target is not None and ratio is not None and ratio < row.target
    return [
        row.task,
        time_text(row.seconds),
        row.peer,
        time_text(row.peer_seconds),
        "" if ratio is None else f"{float(f'{ratio:.3g}'):,g}x",
        "" if row.target is None else f"{row.target:g}x{' **missed**' * missed}",
    ]


def main(chosen: list[str]) -> None:
    every = sorted(file.stem for file in FOLDER.glob("*.py") if file.stem != "timing")
    sections = []
    for name in chosen or every:
        module = import_module(f"speeds.{name}")
        table = markdown_table(COLUMNS, map(cells, module.measure()))
        sections.append(f"{(module.__doc__ or name).strip()}\n\n{table}")
        print(sections[-1], flush=True)
    if not chosen:
        write_results("speed.md", "\n".join(sections))


if __name__ == "__main__":
    main(sys.argv[1:])
