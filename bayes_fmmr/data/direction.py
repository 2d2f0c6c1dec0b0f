"""Whether high or low responses mean sensitive, and the one sentence of the account that says so."""

from collections.abc import Iterable
from typing import Any

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.carried import Traced

_ASSUMED = "Assumed that "
_OPENINGS = (f"{_ASSUMED}high values", f"{_ASSUMED}low values", "High values", "Low values")


def known(high: bool, measure: str = "the responses") -> str:
    return f"{'High' if high else 'Low'} values of {measure} mean sensitive."


def assumed(high: bool, reason: str = "as with IC50 and AUC") -> str:
    ours, other = ("high", "low") if high else ("low", "high")
    return (
        f"{_ASSUMED}{ours} values mean sensitive, {reason}. If {other} values do, every direction is "
        f"reversed: read the screen with high_is_sensitive={not high} (--{other}-is-sensitive)."
    )


def is_direction(sentence: str) -> bool:
    return sentence.startswith(_OPENINGS) and " mean sensitive" in sentence


def is_assumed(sentences: Iterable[str]) -> bool:
    return any(is_direction(sentence) and sentence.startswith(_ASSUMED) for sentence in sentences)


def state_direction(high: bool, account: Account) -> None:
    """Leave the account with one sentence on the direction, which agrees with `high`."""
    said = [sentence for sentence in account.sentences if is_direction(sentence)]
    if said and said[-1].removeprefix(_ASSUMED).casefold().startswith("high") == high:
        account.sentences = [s for s in account.sentences if s not in said[:-1]]
    else:
        account.sentences = [s for s in account.sentences if s not in said]
        account.note(known(high) if said or high else assumed(high))


def carried_direction(fields: dict[str, Any], traced: Traced, account: Account) -> bool:
    """For responses that were given as another screen's Y, which carries these fields."""
    for sentence in filter(is_direction, fields["account"]):
        account.note(sentence)
    return follow_direction(fields["high_is_sensitive"], traced, account)


def follow_direction(high: bool, traced: Traced, account: Account) -> bool:
    """The direction of responses that were made from a screen's."""
    trend, drugs = traced.trend, traced.drugs
    by_default = not high and is_assumed(account.sentences)
    if (trend < 0).all() and not by_default:
        account.warn(
            f"The responses were reversed after they were read, so {'low' if high else 'high'} values now "
            "mean sensitive. To say otherwise, give them to bf.read_screen with high_is_sensitive."
        )
        if not high or not is_assumed(account.sentences):
            account.sentences = [sentence for sentence in account.sentences if not is_direction(sentence)]
            account.note(known(not high))
        else:
            account.note(assumed(False))
        return not high
    changed = drugs[trend < 0 if by_default else trend <= 0]
    if len(changed):
        sentence = (
            f"The responses of {listing(changed)} were changed or renamed after they were read. "
            f"{'High' if high else 'Low'} values are still taken to mean sensitive; to say otherwise, give "
            "them to bf.read_screen with high_is_sensitive."
        )
        (account.warn if high or (trend < 0).any() else account.note)(sentence)
    return high
