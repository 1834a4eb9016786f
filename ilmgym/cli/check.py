"""`ilmgym check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ilmgym.cli.terminal import Json, Set, parse_pairs, print_json, print_table, split_commas
from ilmgym.errors import InputError, unknown

if TYPE_CHECKING:
    from ilmgym.experiments.security import Security

_DEFAULT_CHECKS = ["thermal", "voltage"]
_MOST_OUTAGES_PRINTED, _MOST_FAULTS_PRINTED = 60, 10


def check(
    network: Annotated[str, typer.Argument(help="A name, or a .m, .mat or .json file.")],
    checks: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help="Any of thermal and voltage (the default), vsm (margin to voltage collapse) "
            "and cct (critical clearing time).",
        ),
    ] = None,
    outages: Annotated[
        list[str] | None,
        typer.Option(metavar="BRANCHES", help="Such as 2-5,3-4, or none. By default, all."),
    ] = None,
    settings: Set = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an HTML report with pictures.")
    ] = None,
    figures: Annotated[
        str | None,
        typer.Option(metavar="svg|pdf|png", help="Also write the report's figures and their data."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")] = False,
    parameters: Annotated[
        bool, typer.Option("--parameters", help="Only list the checks' parameters.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Check the security of a network, intact and after each outage."""
    from ilmgym.experiments.security import check_network
    from ilmgym.plugins.networks import load_network

    names = _DEFAULT_CHECKS if checks is None else split_commas(checks)
    if parameters:
        return _print_parameters(names, as_json)
    _check_report_options(report, figures, overwrite)
    chosen = split_commas(outages) or None
    security = check_network(load_network(network), names, parse_pairs(settings), chosen)
    files = []
    if report is not None:
        from ilmgym.experiments.reports.security import write_report

        report.parent.mkdir(parents=True, exist_ok=True)
        files = write_report(security, report, figures)
    return print_json(security.to_json()) if as_json else _print(security, report, files)


def _check_report_options(report: Path | None, figures: str | None, overwrite: bool) -> None:
    if report is not None and report.is_dir():
        raise InputError(f"{report}: is a folder; give --report a file, such as report.html")
    if report is not None and report.exists() and not overwrite:
        raise InputError(f"{report}: exists already; add --overwrite, or change --report")
    if figures is not None:
        from ilmgym.core.figure_files import FORMATS

        if figures not in FORMATS:
            raise unknown("format", figures, FORMATS, "--figures")
        if report is None:
            raise InputError("--figures writes the figures of a report; add --report report.html")


def _print(security: "Security", report: Path | None, figures: list[Path]) -> None:
    for title, table, most in [
        ("N-1", security.outage_table(), _MOST_OUTAGES_PRINTED),
        ("Faults", security.fault_table(), _MOST_FAULTS_PRINTED),
    ]:
        if len(table) > most:
            title += f": the worst {most} of {len(table)} (--json has all)"
        if len(table):
            print_table(table.head(most), title)
    print_table(security.summary_table(), security.network.name)
    for remark in security.remarks:
        print(remark)
    for file in figures:
        print(f"Figure: {file}, with its data in {file.with_suffix('.csv').name}")
    if report is not None:
        print(f"Report: {report}")


def _print_parameters(names: list[str], as_json: bool) -> None:
    import pandas as pd

    from ilmgym.experiments.security import SecurityParams
    from ilmgym.plugins.checks import check_class

    rows = [{"check": name} | row for name in names for row in check_class(name).Params.describe()]
    rows += [{"check": "all"} | row for row in SecurityParams.describe()]
    return print_json(rows) if as_json else print_table(pd.DataFrame(rows, dtype=object))
