"""Every request to stop becomes a KeyboardInterrupt, which keeps finished work and cancels jobs."""

import contextlib
import signal
import threading
from collections.abc import Iterator


def _is_unclaimed(number: int) -> bool:
    """Whether the caller has no handler of their own for a signal.

    The one that dask-jobqueue installs for Ctrl-C does not count: it ends the program as a success.
    """
    handler = signal.getsignal(number)
    return handler == signal.SIG_DFL or "dask_jobqueue" in getattr(handler, "__module__", "")


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def as_interrupts() -> Iterator[None]:
    """Turn Ctrl-C, SIGTERM and a closed terminal into interrupts, if nothing handles them."""
    names = ("SIGINT", "SIGTERM", "SIGHUP") if _is_main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {n: signal.signal(n, signal.default_int_handler) for n in numbers if _is_unclaimed(n)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """Restore the handler of Ctrl-C after an import that would replace it."""
    before = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if _is_main_thread():
            signal.signal(signal.SIGINT, before)
