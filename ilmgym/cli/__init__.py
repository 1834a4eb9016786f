"""The `ilmgym` command. Each command imports its work when it runs, so that starting is quick."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NoReturn

import typer

from ilmgym.cli import catalogue, check, clear, learn, play
from ilmgym.errors import InputError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command("list")(catalogue.list_environments)
for _command in (
    catalogue.show,
    learn.train,
    play.compare,
    play.decide,
    learn.report,
    clear.clear,
    check.check,
    clear.reproduce,
    learn.sweep,
    play.dataset,
    catalogue.plugins,
):
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Print the version."),
) -> None:
    """Electricity markets for reinforcement learning, with the optimum of every decision."""
    if version or context.invoked_subcommand is None:
        print(metadata.version("ilmgym") if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Bad input ends in one line and the exit status 2."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = app(arguments, prog_name="ilmgym", standalone_mode=False)
    except InputError as error:
        _fail(str(error))
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's usage errors have no public base class
            raise
        _fail(error.format_message())
    sys.exit(status or 0)


def _fail(message: str) -> NoReturn:
    print(f"error: {' '.join(message.splitlines())}", file=sys.stderr)
    sys.exit(2)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
