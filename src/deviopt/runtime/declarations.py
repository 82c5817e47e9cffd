"""What a class may say of itself, so that it is trusted with more."""

from typing import Any


class Declaring:
    """Takes the keywords of `class Mine(Function, can_replay=True)`. No subclass inherits them.

    Args:
        can_replay: It does nothing in Python that a GPU's replay of its launches would leave out.
        is_consistent: This solver can only settle on a minimiser, so no other has to confirm that.
        is_prox_tested: This function's prox needs no check when it is first used.
    """

    can_replay = is_consistent = is_prox_tested = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        for name in ("can_replay", "is_consistent", "is_prox_tested"):
            setattr(cls, name, keywords.pop(name, False))
        super().__init_subclass__(**keywords)
