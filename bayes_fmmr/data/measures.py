"""What the name of a measure says: which column it is, its direction, and its scale."""

import re
from collections.abc import Sequence

import numpy as np

from bayes_fmmr.data.account import listing, suggestion
from bayes_fmmr.data.labels import plain
from bayes_fmmr.errors import InputError

_PREFERRED = (
    "lnic50",
    "logic50",
    "log10ic50",
    "ic50",
    "auc",
    "actarea",
    "aac",
    "pic50",
    "dss",
    "response",
    "value",
)
_CONCENTRATION = r"(ic|ec|gi|gr|lc|ld|ed|cc|gec) ?[1-9]\d|tgi"
# The first that matches decides, so "IC50 of growth inhibition" is a concentration.
_KINDS = (
    (rf"(?<![a-z])p ?({_CONCENTRATION})", True),
    (rf"(ln|log ?\d*)?({_CONCENTRATION})", False),
    (r"a[ao]c|area ?(over|above)|act(ivity)? ?area|dss\d?", True),
    (r"auc|area ?under", False),
    (r"inhib(ition)?|kill(ing)?|death|cytotoxicity", True),
    (r"viability|survival|lfc|log ?2? ?(fold|fc)|gr ?(max|inf)|amax", False),
)
_NEGATIONS = (
    r"(^|[(\[_*]\s*|\w\s+)[-−–](?=[a-z(])|^[-−–]",  # -log10(IC50), IC50 (-log M)
    r"(?<![a-z0-9.])(?<![a-z]_)1(00)?\s*[-−–/]\s*[a-z(]",  # 1-AUC, log(1/IC50)
    r"^x(1(00)?)?\.+[a-z]",  # the same as R rewrites them
    r"(?<![a-z])(neg|[nm](?=log|ln))|minus|(?<![a-z])inv(erse|erted)?(?![a-z])|reciprocal",
)
_MOLARS = {"m": 1e6, "mm": 1e3, "um": 1.0, "nm": 1e-3}  # in µM


def find_measure(
    columns: list[str], numeric: list[str], wanted: str | None, source: str, usual: Sequence[str] = ()
) -> str:
    """The column that the user asks for, or else the most usual measure among them."""
    if wanted in columns:
        return str(wanted)
    # The units may be left off: IC50 finds 'IC50 (uM)'. A sign may not: logIC50 is not -logIC50.
    spelled = {_signed(re.sub(r"\s[(\[].*", "", name)): name for name in reversed(columns)}
    spelled |= {_signed(name): name for name in columns}
    names = (
        [_signed(wanted)] if wanted else [(n, sign) for sign in (False, True) for n in (*usual, *_PREFERRED)]
    )
    for name in names:
        if name in spelled:
            return spelled[name]
    choices = numeric or columns
    if wanted is not None:
        raise InputError(f"{source} has no measure {wanted!r}. {suggestion(wanted, choices)}")
    if len(choices) != 1:
        raise InputError(
            f"{source} has several columns that could be the response: {listing(choices, 10)}. Set measure."
        )
    return choices[0]


def direction_of(name: str, *, whole_words: bool = False) -> bool | None:
    """Whether high values of this measure mean sensitive. None if its name does not say.

    `whole_words` is for the names of files and drugs, which may hold such letters by chance.
    """
    words = _words(name)
    for pattern, high in _KINDS:
        if re.search(rf"\b({pattern})\b" if whole_words else pattern, words):
            return high != is_negated(name)
    return None


def is_negated(name: str) -> bool:
    text = re.sub(r"(?<=[a-z0-9])(?=(Neg|Inv))|(?<=[iI]nv)(?=[A-Z])", " ", name.strip()).casefold()
    return any(re.search(pattern, text) for pattern in _NEGATIONS)


def is_concentration(name: str) -> bool:
    return bool(re.search(_CONCENTRATION, _words(name)))


def is_area(name: str) -> bool:
    return not is_concentration(name) and any(re.search(kind, _words(name)) for kind, _ in _KINDS[2:4])


def on_scale(doses: np.ndarray, measure: str | None, values: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Doses in µM as the measure writes them, and that scale in words. None if it is no such scale.

    Where the name shows no logarithm, negative values do: GDSC calls its ln IC50 'IC50'.
    """
    words = _words(measure or "IC50")
    if not is_concentration(words) or direction_of(measure or "IC50"):
        return None
    unit = re.search(
        r"\b([mun]?m)(ol(ar)?)?\b", re.sub("[µμ]", "u", (measure or "").casefold()).replace("_", " ")
    )
    doses, name = (
        doses / _MOLARS[unit[1] if unit else "um"],
        (unit[1][:-1] if unit else "u").replace("u", "µ") + "M",
    )
    if base := re.search(r"log ?(10|2)", words):
        return np.log(doses) / np.log(int(base[1])), f"log{base[1]} {name}"
    if re.search(r"\bln|log ?e\b", words) or ("log" not in words and (values[np.isfinite(values)] < 0).any()):
        return np.log(doses), f"ln {name}"
    return None if "log" in words else (doses, name)


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()


def _signed(name: str) -> tuple[str, bool]:
    return plain(name), is_negated(name)
