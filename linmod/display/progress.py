"""A progress bar that appears only once the work has proved long."""

import time
from collections.abc import Collection, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

SILENT_SECONDS = 2.0


class Progress:
    """A context in which `show` reports how much is done, out of `total` if that is known."""

    def __init__(self, title: str, total: int | None, unit: str) -> None:
        self._options: dict[str, Any] = {"desc": title, "total": total, "unit": f" {unit}"}
        self._start = time.monotonic()
        self._bar: Any = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    def show(self, done: int) -> None:
        if self._bar is None and self.seconds >= SILENT_SECONDS:
            # The text bar works in notebooks too, and needs no widgets.
            from tqdm import tqdm

            self._bar = tqdm(initial=done, leave=False, ascii=True, **self._options)
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()


def shown_steps(title: str, most: int, first: int = 0) -> Iterator[int]:
    """Up to `most` numbers for a search that usually stops sooner, with a count if slow."""
    with Progress(title, None, "steps") as progress:
        for step in range(most):
            progress.show(step)
            yield first + step


def shown(title: str, items: Collection[T], unit: str) -> Iterator[T]:
    """The items, with a progress bar if the work on them is slow."""
    with Progress(title, len(items), unit) as progress:
        for done, item in enumerate(items):
            progress.show(done)
            yield item
