"""Reading ahead, so that a slow disk or an object store has several requests at a time."""

import collections
import concurrent.futures
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def ahead(read: Callable[[Item], Result], items: Iterable[Item], depth: int) -> Iterator[Result]:
    """As `map`, with the next `depth` results being made on threads."""
    with concurrent.futures.ThreadPoolExecutor(depth) as threads:
        pending: collections.deque[concurrent.futures.Future[Result]] = collections.deque()
        for item in items:
            pending.append(threads.submit(read, item))
            if len(pending) > depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
