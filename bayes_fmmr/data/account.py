"""The plain account of what was done to the input, and the phrases it is written with."""

import warnings
from collections.abc import Iterable, Sized
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from inspect import currentframe
from itertools import islice
from pathlib import Path
from traceback import walk_stack
from typing import Any, SupportsInt

from bayes_fmmr.errors import InputError, InputWarning

_OURS = (str(Path(__file__).parents[1]), "<string>")  # the second is a dataclass's __init__


@dataclass
class Account:
    """Sentences in the order they arose. Those that report a loss or a guess are also warned of, once."""

    sentences: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)
    source: str = ""  # the table that the sentences are about, whose name leads them

    def about(self, source: str) -> "Account":
        """A view of the same account, for sentences about one table."""
        return replace(self, source=source)

    def note(self, sentence: str) -> None:
        if self._placed(sentence) not in self.sentences:
            self.sentences.append(self._placed(sentence))

    def warn(self, sentence: str) -> None:
        if self._placed(sentence) not in self.sentences:
            self.note(sentence)
            self.concerns.append(self._placed(sentence))

    def has_said(self, opening: str) -> bool:
        return any(sentence.startswith(opening) for sentence in self.sentences)

    def warn_once(self, opening: str, rest: str) -> None:
        """What was said of a whole screen is not said again, in other numbers, of each of its parts."""
        if not self.has_said(opening):
            self.warn(f"{opening} {rest}")

    def error(self, sentence: str) -> InputError:
        return InputError(self._placed(sentence))

    def _placed(self, sentence: str) -> str:
        return f"{self.source}: {sentence}" if self.source else sentence

    def close(self) -> tuple[str, ...]:
        """Raise one InputWarning, at the caller's own line, for all the concerns."""
        if self.concerns:
            inside = (frame.f_code.co_filename.startswith(_OURS) for frame, _ in walk_stack(currentframe()))
            level = next((depth for depth, ours in enumerate(inside, 1) if not ours), 1)
            warnings.warn("\n".join(self.concerns), InputWarning, stacklevel=level)
        return tuple(self.sentences)


def count(things: SupportsInt | Sized, noun: str) -> str:
    number = len(things) if isinstance(things, Sized) else int(things)
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(labels: Any, limit: int = 5) -> str:
    """The first few labels, and how many more there are."""
    shown = ", ".join(str(label)[:60] for label in islice(labels, limit))
    return shown if len(labels) <= limit else f"{shown} and {len(labels) - limit:,} more"


def suggestion(wanted: object, choices: Iterable[object]) -> str:
    """A question that offers the nearest choices, or else a list of the first few."""
    spelling = {str(choice).casefold(): str(choice) for choice in choices}
    text = str(wanted).casefold()
    near = get_close_matches(text, spelling) or [key for key in spelling if text and text in key][:3]
    if near:
        return f"Did you mean {' or '.join(repr(spelling[key]) for key in near)}?"
    return f"Choose from {listing(spelling.values(), 10)}."
