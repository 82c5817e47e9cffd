"""One progress bar for a whole race."""

from tqdm.auto import tqdm

_TICKS = 10_000  # for each case
_FORMAT = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"


class RaceProgress:
    """As a context it ends full, and closes."""

    def __init__(self, cases: int, is_shown: bool) -> None:
        self.cases, self._doing = cases, ""
        self._bar = tqdm(
            desc="Evaluating",
            total=cases * _TICKS,
            disable=not is_shown,
            bar_format=_FORMAT,
            smoothing=0,
            miniters=1,
        )

    def show(self, done: float, doing: str) -> None:
        """`done` counts cases, and shares of one."""
        if doing != self._doing:
            self._doing = doing
            self._bar.set_postfix_str(doing)
        self._bar.update(int(done * _TICKS) - self._bar.n)

    def __enter__(self) -> "RaceProgress":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self.show(self.cases, "")
        self._bar.close()
