"""The `procdoe` command, and how it ends: 0 on success, 2 on bad input, 1 on other failures."""

import io
import sys
from typing import Annotated, NoReturn

import typer

from procdoe.cli import commands
from procdoe.cli.terminal import strip_controls
from procdoe.core.errors import InputError, ProcdoeError
from procdoe.core.versions import VERSION

app = typer.Typer(
    help="Model-based design of experiments. STUDY is a built-in case, FILE.py or FILE.py:NAME.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    commands.design,
    commands.fit,
    commands.predict,
    commands.compare,
    commands.evaluate,
    commands.check,
    commands.cases,
    commands.reproduce,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"procdoe {VERSION}")
        raise typer.Exit


@app.callback()
def _declare_global_flags(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
    traceback: Annotated[
        bool, typer.Option("--traceback", help="Show where an error arose.")
    ] = False,
) -> None:
    """Declare --version and --traceback. `main` takes the latter from anywhere in the line."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command in `arguments`, by default those of the process, and exit.

    An error is printed as its message and notes, without a traceback unless that is asked for.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Not every console can show °C or √.
            stream.reconfigure(errors="replace")
    try:
        app([argument for argument in arguments if argument != "--traceback"], prog_name="procdoe")
    except SystemExit as ending:
        if ending.code == 130:  # How Typer reports Ctrl-C.
            _fail("Interrupted before there was a result. With --out, running again resumes.", 1)
        raise
    except Exception as error:
        if "--traceback" in arguments:
            raise
        if isinstance(error, ProcdoeError):
            _fail(str(error), 2 if isinstance(error, InputError) else 1)
        _fail(f"Unexpected {type(error).__name__}: {error}\nAdd --traceback to see where.", 1)


def _fail(message: str, code: int) -> NoReturn:
    print(f"Error: {strip_controls(message)}", file=sys.stderr)
    raise SystemExit(code)
