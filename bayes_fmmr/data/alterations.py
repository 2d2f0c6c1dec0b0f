"""What a cell says of a gene: wild type, a silent variant, a protein change, or another kind of alteration.

Lists and matrices of calls share this vocabulary. A cell's *verdict* is the suffix of the feature that it
sets, such as `_mut`; or `WILD`, `SILENT` or `UNTESTED`; or None if its words are unknown.
"""

import re
import unicodedata
from functools import lru_cache

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.labels import ALTERED, MUTATED, plain
from bayes_fmmr.data.values import as_text

WILD, SILENT, UNTESTED = "wild type", "silent or non-coding", "not tested"

_COPIES = r"(copynumber|copy|cn[av]?|gene|focal)?"
_CHANGE = r"(mut(ant|ated|ations?)?|alter(ed|ations?)|variants?)"
_FOUND = r"(detected|found|identified|present)"
# Whole cells, as `plain` spells them.
_WORDS = {
    "_amp": rf"(high(level)?)?{_COPIES}amp(l|lification|lified)?",
    "_gain": rf"(low(level)?)?{_COPIES}gain",
    "_del": rf"(deep|hom(o(zygous)?)?)?{_COPIES}del(etion|eted)?|homozygousloss",
    "_loss": rf"(shallow|het(ero(zygous)?)?|hemizygous)(del(etion)?|loss)|{_COPIES}loss",
    "_meth": r"(dna|promoter)?(hyper)?meth(ylation|ylated)?",
    "_fusion": r"(gene)?fusion|translocation|rearrangement",
    "_over": r"over(express(ion|ed))?|upregulat(ion|ed)",
    "_under": r"under(express(ion|ed))?|downregulat(ion|ed)",
    MUTATED: rf"(point)?{_CHANGE}{_FOUND}?|mt",
    WILD: rf"p?wt|(wt)?wild(type?)?(wt)?|wtwt"
    rf"|(no[nt]?|un)({_CHANGE}|change|methylated|amplified|deleted){_FOUND}?"
    rf"|{_CHANGE}?(not|none|un){_FOUND}|(cn|copy(number)?)?neutral|diploid|homref",
    UNTESTED: r"(not|un)(profiled|sequenced|tested|assayed|assessed|done|determined|available|covered)"
    r"|notevaluable|no(data|call|coverage)|n[pst]",
}
# These are answers, and speak of the gene only where the question is whether it is altered.
_ANSWERS = {
    MUTATED: r"y(es)?|t(rue)?|1|m|x|pos(itive)?|present|detected|het(erozygous)?|hom(ozygous)?"
    r"|\+|[01][/|]1|1[/|]0",
    WILD: r"no?|f(alse)?|0|w|neg(ative)?|absent|normal|ref(erence)?|0[/|]0",
    UNTESTED: r"unknown|fail(ed)?|pending|inconclusive|indeterminate|equivocal|\.[/|]\.",
}
# Anywhere in a cell, which may list several consequences. A protein change among them counts.
_PROTEIN_EFFECT = re.compile(
    "missense|nonsense(?!mediated)|nonsyn|nonsilent|frame|stop(gain|los)|start(los|codon|site)|nonstop"
    "|trunc|splic(?!e(region|polypyr|donor(region|5th)))|proteinaltering|ablation|damaging|nonconserving"
    "|multihit"
)
_NO_EFFECT = re.compile(
    "silent|synonymous|intron|(?<!ne)utr|flank|^igr$|inte?ra?genic|upstream|downstream|noncoding|^rna$"
    "|(nc|mi)rna|regulatory|tfbinding|splice|retained|nmdtranscript|targetedregion|conserving|^modifier$"
)
_ACID = "(?:Ala|Arg|As[np]|Cys|Gl[nuy]|His|Ile|Leu|Lys|Met|Phe|Pro|Ser|T[hy]r|Trp|Val|Ter|[AC-IK-NP-TV-Z*])"
_PREFIX = r"(?:[\w.()]+[: ])?"  # a gene or a transcript
_SAME_ACID = re.compile(rf"{_PREFIX}(?:p\.)?\(?(?:({_ACID})\d+(?:\1|=|%3D)|=)\)?")
_NEW_ACID = re.compile(rf"{_PREFIX}(?:p\..+|{_ACID}\d{{2,}}(?:{_ACID}|(?:{_ACID}?fs|_|del|ins|dup).*))")
# A base outside the coding sequence. The first two of an intron are its splice site.
_OUTSIDE = re.compile(rf"{_PREFIX}(?:n\.|c\.(?:[-*]\d+|\d+[+-](?:[3-9]|\d\d+))[ACGT]>).*")
_DIGIT = re.compile(r"\d")
_BASES = re.compile(rf"{_PREFIX}c\..+")


@lru_cache(1 << 12)
def verdict(text: str, answers: bool = False) -> str | None:
    """Of one call. With `answers`, words such as yes and N count too."""
    text = unicodedata.normalize("NFKC", text)
    spelled = plain(text)
    if len(text) <= 3 or not _DIGIT.search(text):  # variants are many, and each has a position
        for words, cell in ((_ANSWERS if answers else {}, text.casefold()), (_WORDS, spelled)):
            for found, pattern in words.items():
                if re.fullmatch(pattern, cell):
                    return found
    if _SAME_ACID.fullmatch(text) or _OUTSIDE.fullmatch(text):
        return SILENT
    if changes_protein(text) or _BASES.fullmatch(text):
        return MUTATED
    return SILENT if _NO_EFFECT.search(spelled) else None


def changes_protein(text: str) -> bool:
    return bool(_NEW_ACID.fullmatch(text) or _PROTEIN_EFFECT.search(plain(text)))


def verdicts(text: str, answers: bool = False) -> set[str | None]:
    """Of a cell that may hold several calls, as in `V600E;AMP`."""
    parts = [part.strip() for part in re.split("[;,]", text) if part.strip()]
    return {verdict(part, answers) for part in parts} or {WILD}


def holds_calls(cells: pd.Series, *, answers: bool) -> bool:
    """Whether nearly all these cells are calls. Bare numbers are not, though 0 may stand among calls."""
    counts = as_text(cells).value_counts().iloc[:500]
    known = np.array([None not in verdicts(text, answers or text == "0") for text in counts.index], bool)
    return not all(map(str.isdigit, counts.index[known])) and counts[known].sum() >= 0.8 * counts.sum()


def call_indicators(calls: pd.DataFrame, account: Account) -> pd.DataFrame:
    """From a column of calls per gene to a 0/1 feature per gene and kind, NaN where it was not tested."""
    codes, levels = pd.factorize(as_text(pd.Series(calls.to_numpy(object).ravel())))
    codes = codes.reshape(calls.shape)
    found = [verdicts(text, True) for text in levels]
    if unknown := [text for text, said in zip(levels, found, strict=True) if None in said]:
        account.warn(f"took {listing(unknown)} for mutations. If they are none, write WT there.")
    found = [{kind or MUTATED for kind in said} for said in found]
    # A table that writes out its wild types leaves empty what it does not know.
    blank = UNTESTED if {WILD} in found else WILD
    found.append({blank})
    untested = np.array([said == {UNTESTED} for said in found])[codes]
    kinds = [kind for kind in ALTERED if any(kind in said for said in found)] or [MUTATED]
    values = np.stack([np.array([kind in said for said in found])[codes] for kind in kinds], axis=2)
    kept = values.any(axis=0)
    kept[~kept.any(axis=1), 0] = True
    genes, places = np.nonzero(kept)
    account.note(f"read the calls as 0/1 features GENE{', GENE'.join(kinds)}, and empty cells as {blank}.")
    stems = [re.sub(f"(?i){MUTATED}$", "", str(gene)) for gene in calls.columns]
    names = [f"{stems[gene]}{kinds[place]}" for gene, place in zip(genes, places, strict=True)]
    return pd.DataFrame(np.where(untested[:, genes], np.nan, values[:, kept]), calls.index, names)
