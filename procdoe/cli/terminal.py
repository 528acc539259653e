"""Text, tables and progress on the terminal. Users' text is never read as markup."""

import contextlib
import os
import re
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator

from procdoe.core.markup import in_blocks
from procdoe.planning.result import Step

_SECONDS_BETWEEN_LINES = 10


def harmless(text: str) -> str:
    """Without the control characters by which another program's output could drive a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text)


def show_text(sentences: Iterable[str], prefix: str = "") -> None:
    for sentence in sentences:
        for index, line in enumerate(harmless(sentence).splitlines()):
            indent = " " * len(prefix)
            first = indent if index else prefix
            if sys.stdout.isatty():
                print(textwrap.fill(line, _width(), initial_indent=first, subsequent_indent=indent))
            else:
                print(first + line)


def show_table(header: list[str], rows: list[list[str]], *, align: str = "right") -> None:
    """A table that is too wide comes in pieces, so that no number is ever cut."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=10_000, highlight=False)
    for names, cells in in_blocks(header, rows, _width()) if align == "right" else [(header, rows)]:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
        for index, name in enumerate(names):
            table.add_column(Text(name), justify="right" if index and align == "right" else "left")
        for row in cells:
            table.add_row(*map(Text, row))
        print()
        console.print(table)


def _width() -> int:
    return max(shutil.get_terminal_size((100, 24)).columns, 40)


@contextlib.contextmanager
def chatter_to_stderr() -> Iterator[None]:
    """Standard output is for results, so what models and their programs print goes elsewhere."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)


@contextlib.contextmanager
def progress(title: str, budget: int | None = None) -> Iterator[Callable[[Step], None]]:
    """A bar on a terminal. In a log file, a line every few seconds."""
    if not sys.stderr.isatty():
        due = time.monotonic() + _SECONDS_BETWEEN_LINES

        def write_line(step: Step) -> None:
            nonlocal due
            if time.monotonic() > due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                print(f"{harmless(title)}: {_state(step)}", file=sys.stderr, flush=True)

        yield write_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[state]}"),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(harmless(title), total=budget, state="")
        yield lambda step: bar.update(task, completed=step.evaluations, state=_state(step))


def _state(step: Step) -> str:
    state = f"{step.evaluations:,} evaluations"
    if step.criterion_value is not None:
        state += f", value {step.criterion_value:.6g}"
    return state if step.efficiency_bound is None else f"{state}, bound {step.efficiency_bound:.5f}"
