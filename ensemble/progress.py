"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from ensemble.engine.driver import Progress, Reporter
from ensemble.study.genes.tables import CodonTable, GeneTable
from ensemble.study.rate_files.source import RateFile
from ensemble.study.record.specification import rates_in
from ensemble.study.study import Study


def files_read(study: Study) -> list[str]:
    """A line for each of a study's rate files, which says what was read from it."""
    return [
        f"{field}: {given.account}"
        for field, given in rates_in(study._tables()).items()
        if isinstance(given, RateFile | CodonTable | GeneTable) and given.account
    ]


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def cores(count: int) -> str:
    return "1 core" if count == 1 else f"{count} cores"


def _words(progress: Progress) -> str:
    state = "compiling" if progress.is_compiling else f"time left {duration(progress.seconds_left)}"
    return (
        f"{progress.done:,} of {progress.total:,} cells ({progress.done * 100 // progress.total}%),"
        f" {cores(progress.cores)}, {state}"
    )


class _Silent:
    def update(self, progress: Progress) -> None:
        """Shows nothing."""

    def note(self, message: str) -> None:
        """Shows nothing."""


class _Lines:
    """Progress as lines of text, ever further apart so that a night's log stays short."""

    def __init__(self) -> None:
        self.due, self.interval = 0.0, 2.0

    def update(self, progress: Progress) -> None:
        is_due = progress.cores and time.monotonic() > self.due and not progress.is_compiling
        if progress.done == progress.total or is_due:
            self.due = time.monotonic() + self.interval
            self.interval = min(1.3 * self.interval, 300)
            self.note(_words(progress))

    def note(self, message: str) -> None:
        # A closed terminal or a full log must not end the run.
        with contextlib.suppress(OSError):
            print(message, file=sys.stderr, flush=True)


class _Bar:
    def __init__(self) -> None:
        from rich import console, progress

        columns = progress.BarColumn(bar_width=18), progress.TextColumn("{task.description}")
        terminal = console.Console(stderr=True, highlight=False)
        self.display = progress.Progress(
            *columns, console=terminal, refresh_per_second=4, redirect_stdout=False
        )

    def update(self, progress: Progress) -> None:
        if not self.display.tasks:
            self.display.add_task("")
            self.display.start()
        amounts: Any = {"total": progress.total, "completed": progress.done}
        self.display.update(self.display.task_ids[0], description=_words(progress), **amounts)

    def note(self, message: str) -> None:
        self.display.console.print(message, markup=False)


@contextlib.contextmanager
def reporter(is_wanted: bool = True) -> Iterator[Reporter]:
    if not (is_wanted and sys.stderr and sys.stderr.isatty()):
        yield _Lines() if is_wanted else _Silent()
        return
    bar = _Bar()
    try:
        yield bar
    finally:
        if bar.display.tasks:
            bar.display.stop()
