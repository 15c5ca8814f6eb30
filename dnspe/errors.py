"""Errors that reach the user as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The user's input is wrong. The message names the file, the place and the cure."""


class ContentError(InputError):
    """Its message quotes the user's data. `public` says the same without that, for whoever must not see the data."""

    def __init__(self, message: str, public: str = "") -> None:
        super().__init__(message)
        self.public = public


class AlgorithmError(InputError):
    """The user's own algorithm is at fault. The message names its file and line."""

    def in_round(self, round_: int) -> "AlgorithmError":
        return AlgorithmError(f"{self} That was in round {round_:,}.")


class RunError(RuntimeError):
    """The input was fine, but the run could not go on."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest right name, or with all of them when none is near.

    >>> suggestion("stepsize", ["seed", "step_size"])
    "Did you mean 'step_size'?"
    """
    known = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), known, n=1)
    if nearest:
        return f"Did you mean {known[nearest[0]]!r}?"
    return f"Choose from: {', '.join(list(known.values())[:40])}."
