"""Reading ahead, so that a slow disk or an object store has several requests at a time."""

import collections
import concurrent.futures
import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextlib.contextmanager
def reading_threads(count: int) -> Iterator[concurrent.futures.ThreadPoolExecutor]:
    """A pool of threads for a generator, which does not wait for them if it is abandoned.

    The garbage collector may close the generator on any thread, also on one that is just starting.
    That one holds a lock which waiting needs, so the whole process would hang.
    """
    threads, waits = concurrent.futures.ThreadPoolExecutor(count), True
    try:
        yield threads
    except GeneratorExit:
        waits = False
        raise
    finally:
        threads.shutdown(wait=waits)


def ahead(read: Callable[[Item], Result], items: Iterable[Item], depth: int) -> Iterator[Result]:
    """As `map`, with the next `depth` results being made on threads."""
    with reading_threads(depth) as threads:
        pending: collections.deque[concurrent.futures.Future[Result]] = collections.deque()
        for item in items:
            pending.append(threads.submit(read, item))
            if len(pending) > depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
