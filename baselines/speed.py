"""Measure every speed beside its peer, and write results/speed.md.

python baselines/speed.py              everything, in one run
python baselines/speed.py reserve opf  only some of the modules in speeds/; the other tables stay
"""

import argparse
import os
import re
from importlib import import_module
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"  # before numpy loads

from results_page import RESULTS, write_results  # noqa: E402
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


def stored_sections() -> dict[str, str]:
    """Each module's part of the page, which begins with a comment that names it."""
    page = RESULTS / "speed.md"
    _, *parts = re.split(r"<!-- (\w+) -->\n\n", page.read_text("utf-8") if page.exists() else "")
    return dict(zip(parts[::2], parts[1::2], strict=True))


def main() -> None:
    every = sorted(file.stem for file in FOLDER.glob("*.py") if file.stem != "timing")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("modules", nargs="*", help=f"of {', '.join(every)}; by default all")
    parser.add_argument("--print-only", action="store_true", help="leave speed.md as it is")
    options = parser.parse_args()
    if unknown := set(options.modules) - set(every):
        parser.error(f"no module {', '.join(sorted(unknown))}; there are {', '.join(every)}")
    for name in options.modules or every:
        module = import_module(f"speeds.{name}")
        table = markdown_table(COLUMNS, map(cells, module.measure()))
        print(section := f"{(module.__doc__ or name).strip()}\n\n{table}", flush=True)
        if not options.print_only:
            sections = stored_sections() | {name: section}
            texts = (f"<!-- {n} -->\n\n{sections[n].strip()}\n" for n in every if n in sections)
            write_results("speed.md", "\n".join(texts))


if __name__ == "__main__":
    main()
