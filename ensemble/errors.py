"""What can go wrong, by who can put it right."""

import contextlib
import difflib
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

_MOST_CHOICES = 60


class InputError(ValueError):
    """The study, a store or an argument cannot be used as given. The command exits with 2."""


class RunError(RuntimeError):
    """Sound input could not be carried through. The command exits with 1."""


class AccuracyWarning(UserWarning):
    """A result is less trustworthy than its error bar suggests."""


class Doubt(NamedTuple):
    """The text of a warning, and how badly it applies at each point: 0 for not at all."""

    severity: Any
    text: str

    @property
    def applies(self) -> Any:
        return self.severity > 0


def warn(*doubts: str) -> None:
    """Issue an `AccuracyWarning` for each doubt, at the line of the user's code that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=level)


def report(trouble: str) -> None:
    """Tell the user of a failure that does not end the run, such as a job that stays in the queue.

    It goes to standard error unless the caller has set up logging. Python's warnings would not do,
    since a filter can turn them into exceptions, and these failures are met on background threads.
    """
    logging.getLogger("ensemble").warning("warning: %s", trouble)


@contextlib.contextmanager
def naming(field: str) -> Iterator[None]:
    """Put the name of a field before the message of any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else a list."""
    names = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), names, n=1)
    if close:
        return f"did you mean '{names[close[0]]}'?"
    listed = list(names.values())
    if len(listed) > _MOST_CHOICES:
        return f"choose from {', '.join(listed[:3])} and {len(listed) - 3:,} more"
    return f"choose from {', '.join(listed)}"
