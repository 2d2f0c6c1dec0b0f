"""What the name of a measure says: which column it is, its direction, and its scale."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from bayes_fmmr.data.account import Account, listing, suggestion
from bayes_fmmr.data.labels import plain

_PREFERRED = (
    *("lnic50", "logic50", "log10ic50", "ic50", "auc", "actarea", "aac", "pic50", "dss"),
    *("response", "value", "readout"),
)
_CONCENTRATION = r"(ic|ec|gi|gr|lc|ld|ed|cc|gec) ?[1-9]\d|tgi"
_AREAS = r"a[ao]c|area ?(over|above)|act(ivity)? ?area|dss\d?", r"auc|area ?under"
_HARM = (
    r"inhib(?!itor)(ition)?|kill(ing)?|death|cytotoxicity|apoptosis|reduction|percent (dead|gi)|gi percent"
)
_GROWTH = r"viability|survival|lfc|log ?2? ?(fold|fc)|gr ?(max|inf)|amax|(percent|pct) (of )?control"
# The first that matches decides, so "IC50 of growth inhibition" is a concentration. A reason says why
# the name does not settle the direction, which is then assumed.
_KINDS: tuple[tuple[str, bool, str], ...] = (
    (r"tgi (percent|pct|rate|ratio)|(percent|pct) ?tgi", True, ""),  # a tumour's growth inhibition
    (rf"(?<![a-z])p ?({_CONCENTRATION}|ch ?embl)", True, ""),
    (
        r"^(?!.*(ln|log|conc|\b[munp]?m\b)).*tgi",
        False,
        "TGI may be a concentration or a tumour's growth inhibition",
    ),
    (rf"(ln|log ?\d*)?({_CONCENTRATION})", False, ""),
    (r"(?<![a-z])gr ?auc|auc ?gr\b", True, "some tools give that name to the area over the curve"),
    (r"auc (recomputed|published)", False, "some tools give that name to the area over the curve"),
    (_AREAS[0], True, ""),
    (
        rf"({_HARM}).*({_AREAS[1]}|{_GROWTH})|({_AREAS[1]}|{_GROWTH}).*({_HARM}|loss|decrease)",
        True,
        "its name has words of both directions",
    ),
    (_AREAS[1], False, ""),
    (
        r"survival.*(time|days|weeks|months)|(overall|free) survival|\bpfs\b",
        True,
        "it seems to be a time of survival",
    ),
    (_HARM, True, ""),
    (r"\be ?(max|inf)\b", False, "that may be the viability that is left or the effect"),
    (_GROWTH, False, ""),
    (r"^dependency probability$", True, ""),
    (r"^gene effect$", False, ""),
)
# A negation stands right before what it negates: that of "% of negative control" negates nothing.
_ANY = "|".join([f"log|ln|p?({_CONCENTRATION})", *_AREAS, _HARM, _GROWTH])
_NEGATED = rf"(?=[\W_]*((of|natural|mean|median|avg|relative|rel)[\W_]*)?({_ANY}))"
_NEGATIONS = (
    rf"(^|[(\[_*]\s*|\w\s+)[-−–](?=\S){_NEGATED}|^[-−–]",  # -log10(IC50), IC50 (-log M)
    r"(?<![a-z0-9.])(?<![a-z]_)1(00)?\s*[-−–/]\s*[a-z(%]",  # 1-AUC, log(1/IC50)
    r"^x(1(00)?)?\.+[a-z]",  # the same as R rewrites them
    rf"((?<![a-z])(?<!triple.)(neg(ative|ated)?|inv(erse|erted)?)|minus|reciprocal)({_NEGATED}|\W*$)",
    r"(?<![a-z])[nm](log|ln)",
)
_STATISTIC = re.compile(
    r"(^| )(sd|se|sem|stdev|std( dev| err(or)?)?|cv|n|ci( ?95)?( lower| upper)?|error|[pq] value)$"
)
_RAW = re.compile(
    r"\b(raw|intensity|luminescence|lum|fluorescence|signal|r[lf]us?|absorbance|od ?\d*|ctg"
    r"|(cell|nuclei) counts?)\b"
)
_SHARE = re.compile(rf"viab|surviv|(percent|pct) (of )?control|{_HARM}")
_LEAST_PERCENTAGE = 50  # a greatest area above this, and up to 100, shows that the areas are percentages
_MOLARS = {"M": 1e6, "mM": 1e3, "µM": 1.0, "nM": 1e-3, "pM": 1e-6}  # in µM
_PREFIXES = {"milli": "m", "micro": "µ", "u": "µ", "nano": "n", "pico": "p"}
_UNIT = re.compile(
    r"(?:(?<![a-z])|(?<=tgi)|(?<=conc)|(?<=dose))(milli|micro|nano|pico|[munp]?) ?m"
    r"(ol(ar|es?)?( ?l)?)?(?![a-z\d])"
)


def find_measure(
    names: list[str],
    wanted: str | None,
    account: Account,
    usual: Sequence[str] = (),
    numeric: Sequence[str] = (),
) -> str:
    """The one of these names that the user asks for, or else the most usual measure among them."""
    # The units may be left off: IC50 finds 'IC50 (uM)'. A sign may not: logIC50 is not -logIC50.
    spelled = {_signed(re.sub(r"\s[(\[].*|[\W_]*[munpµμ]M$", "", name)): name for name in reversed(names)}
    spelled |= {_signed(name): name for name in names}
    if wanted is not None:
        if wanted not in names and _signed(wanted) not in spelled:
            raise account.error(f"has no measure {wanted!r}. {suggestion(wanted, names)}")
        return wanted if wanted in names else spelled[_signed(wanted)]
    for negated, name in product((False, True), (*usual, *_PREFERRED)):
        if (name, negated) in spelled:
            return spelled[name, negated]
    # Beside other numbers, the one column that is called a measure or a value is the response.
    choices = numeric or names
    for is_named in (_kind, is_raw_signal, re.compile("(?i)value$").search):
        named = [name for name in choices if is_named(name) and not is_statistic(name)]
        if len(named) == 1:
            return named[0]
    if len(choices) != 1:
        raise account.error(f"several columns could be the response: {listing(choices, 10)}. Set measure.")
    return choices[0]


def direction_of(name: str, *, whole_words: bool = False) -> bool | None:
    """Whether high values of this measure mean sensitive. None if its name does not say.

    `whole_words` is for the names of files and drugs, which may hold such letters by chance.
    """
    kind = _kind(name, whole_words)
    return None if kind is None else kind[0] != is_negated(name)


def is_raw_signal(name: str) -> bool:
    """Whether a measure is what a plate reader gives, before it is compared with any control."""
    is_relative = re.search("norm|rel|percent|ratio|fold|log", _words(name)) or _kind(name.replace("raw", ""))
    return bool(_RAW.search(_words(name))) and not is_relative


def full_share(name: str, values: np.ndarray) -> float | None:
    """1 or 100, if the measure is a share of the untreated wells, such as viability or inhibition."""
    if not _SHARE.search(_words(name)) or log_base(name) is not None or is_summary(name):
        return None
    high = np.nanquantile(values, 0.9)
    return 1.0 if 0 < high <= 2 else 100.0 if 0 < high <= 200 else None


def natural_bounds(name: str, values: np.ndarray) -> tuple[float, float] | None:
    """The bounds that the measure's name implies. Values below zero show that it has none."""
    if (full := full_share(name, values)) is not None:
        return 0.0, full if np.nanmax(values) <= full else np.inf
    if is_area(name) or "probability" in name:
        highest = np.nanmax(values)
        return 0.0, 1.0 if highest <= 1 else 100.0 if _LEAST_PERCENTAGE < highest <= 100 else np.inf
    return None


def ambiguity(name: str) -> str:
    """Why the direction that this name suggests may be wrong, if it may."""
    kind = _kind(name)
    return kind[1] if kind else ""


@lru_cache(1 << 12)
def _kind(name: str, whole_words: bool = False) -> tuple[bool, str] | None:
    words = _words(name)
    for pattern, high, reason in _KINDS:
        if re.search(rf"\b({pattern})\b" if whole_words else pattern, words):
            return high, reason
    return None


def by_direction(labels: Iterable[object]) -> dict[bool, list[str]]:
    """The columns whose names say that high values mean sensitive, and those that say low."""
    said = {str(label): direction_of(str(label), whole_words=True) for label in labels}
    return {high: [label for label in said if said[label] is high] for high in (True, False)}


def is_statistic(name: str) -> bool:
    """Whether a column holds the spread, the count or the test of a measure, rather than the measure."""
    return bool(_STATISTIC.search(_words(name)))


def unit_in(name: str) -> str | None:
    """The molar unit that a name or a cell gives, as in IC50nM, `IC50 [µmol/L]` or nanomolar."""
    found = _UNIT.search(re.sub(r"[\W_]+", " ", re.sub("[µμ]", "u", name.casefold())))
    return _PREFIXES.get(found[1], found[1]) + "M" if found else None


def micromolars(unit: str | None) -> float:
    return _MOLARS[unit or "µM"]


def log_base(name: str) -> float | None:
    """The base of the measure's logarithm: None without one, and NaN if the name does not give it."""
    words = _words(name)
    if base := re.search(r"log ?(10|2)", words):
        return float(base[1])
    if re.search(_KINDS[1][0], words):
        return 10.0
    return np.e if re.search(r"\b(neg)?ln|log ?e\b", words) else np.nan if "log" in words else None


def is_negated(name: str) -> bool:
    text = re.sub(r"(?<=[a-z0-9])(?=(Neg|Inv))|(?<=[iI]nv)(?=[A-Z])", " ", name.strip()).casefold()
    return any(re.search(pattern, text) for pattern in _NEGATIONS)


def is_concentration(name: str) -> bool:
    return bool(re.search(_CONCENTRATION, _words(name))) and not re.search(_KINDS[0][0], _words(name))


def is_area(name: str) -> bool:
    return not is_concentration(name) and any(re.search(area, _words(name)) for area in _AREAS)


def is_summary(name: str) -> bool:
    """Whether a measure stands for a whole curve of doses."""
    return is_concentration(name) or is_area(name)


def _words(name: str) -> str:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z](?!\b))", " ", name).replace("%", " percent ")
    return re.sub(r"[\W_]+", " ", re.sub("[µμ]", "u", parted.casefold())).strip()


def _signed(name: str) -> tuple[str, bool]:
    return plain(name), is_negated(name)
