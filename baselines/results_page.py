"""The Markdown files in results/, which the manual includes."""

import os
import platform
import re
from pathlib import Path

RESULTS = Path(__file__).with_name("results")


def write_results(name: str, text: str) -> None:
    """Write `text` under a line that names the hardware."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor()
    machine = f"{os.cpu_count()} cores of an {processor}, Python {platform.python_version()}"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / name).write_text(f"Measured on {machine}.\n\n{text}", encoding="utf-8")
