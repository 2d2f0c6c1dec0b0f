"""The plain account of what was done to the input, and the phrases it is written with."""

import warnings
from collections.abc import Iterable, Sized
from dataclasses import dataclass, field
from difflib import get_close_matches
from inspect import currentframe
from itertools import islice
from pathlib import Path
from traceback import walk_stack
from typing import Any, SupportsInt

from bayes_fmmr.errors import InputWarning

_OURS = (str(Path(__file__).parents[1]), "<string>")  # the second is a dataclass's __init__


@dataclass
class Account:
    """Sentences in the order they arose. Those that report a loss or a doubt are also warned of, once."""

    sentences: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)
            self.concerns.append(sentence)

    def has_said(self, *openings: str) -> bool:
        """A doubt of a whole screen is not raised again for each of its parts."""
        return any(sentence.startswith(openings) for sentence in self.sentences)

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
