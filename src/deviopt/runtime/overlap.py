"""Reading and writing in a thread of their own, while the caller computes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Found = TypeVar("Found")
_AHEAD = 2


def read_ahead(read: Callable[[Item], Found], items: Iterable[Item]) -> Iterator[Found]:
    """`map`, which works on the next few items meanwhile."""
    begun = deque[Future[Found]]()
    with ThreadPoolExecutor(_AHEAD) as pool:
        for item in items:
            begun.append(pool.submit(copy_context().run, read, item))
            if len(begun) > _AHEAD:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


@contextmanager
def written_behind(write: Callable[[Item], object]) -> Iterator[Callable[[Item], None]]:
    """Yields a `write` that only waits for the call before it. All are done when the block ends."""
    begun = deque[Future[object]]()

    def finish() -> None:
        while begun:
            begun.popleft().result()

    def begin(item: Item) -> None:
        finish()
        begun.append(pool.submit(write, item))

    with ThreadPoolExecutor(1) as pool:
        yield begin
        finish()
