"""One progress bar for a whole race."""

from typing import Any

from tqdm.auto import tqdm

_TICKS = 10_000  # for each case
_FORMAT = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"


class RaceProgress(tqdm):  # type: ignore[type-arg]
    def __init__(self, cases: int, is_shown: bool) -> None:
        shown: dict[str, Any] = {"desc": "Evaluating", "bar_format": _FORMAT, "smoothing": 0}
        super().__init__(total=cases * _TICKS, disable=not is_shown, miniters=1, **shown)

    def show(self, done: float, doing: str) -> None:
        """`done` counts cases, and shares of one."""
        if not self.disable and doing != self.postfix:
            self.set_postfix_str(doing)
        self.update(int(done * _TICKS) - self.n)
