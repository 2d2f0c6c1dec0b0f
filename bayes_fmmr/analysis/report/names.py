"""What the search box of a screen's report can find."""

import re
from typing import Any

import pandas as pd

from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.study import trusted
from bayes_fmmr.data.account import count, listing

_SORTS = {
    sort: re.compile(rf"(?<![a-z])({words})(?![a-z])", re.IGNORECASE)
    for sort, words in (("mutation", "mut|mutation"), ("gain", "gain|amp"), ("loss", "loss|del"))
}

Names = list[list[str | None]]  # kind, name, detail, sort of feature, address of a page, other words, ID


def search_names(analysis: Analysis, addresses: dict[str, dict[Any, str]]) -> tuple[Names, Names]:
    """Those that every page holds, and the features that mark nothing, which only the index does.

    Among equally good matches the earlier one wins.
    """
    study, tables = analysis._study, analysis.tables
    names: Names = [
        ["type", name, count(int(lines.sum()), "line"), "", addresses["cancer_type"][name]]
        for name, lines in study.cancer_types.items()
    ]
    targets = tables["groups"].reindex(columns=["drug", "target", "pathway"])
    info = study.screen.drug_info
    ids = {} if info is None else info["id"].dropna().to_dict()
    for drug, *about in targets.itertuples(index=False):
        words = "; ".join(str(text) for text in about if pd.notna(text) and text != "")
        names.append(["drug", str(drug), words, "", None, words, str(ids.get(drug, ""))])
    verb = "estimated" if analysis.settings["method"] == "map" else "called"
    n_drugs = trusted(tables["markers"])["feature"].value_counts(sort=False)
    details = {name: f"{verb} for {count(n, 'drug')}" for name, n in n_drugs.nlargest(len(n_drugs)).items()}
    details |= {
        name: "in a credible set" for name in tables["credible_sets"]["feature"] if name not in details
    }
    kinds = dict(zip(study.screen.X.columns, study.kinds, strict=True))

    def feature(name: Any) -> list[str | None]:
        detail = "only tells cancer types apart" if kinds[name] == "tissue" else details.get(name, "")
        return ["feature", str(name), detail, _sort(str(name), kinds[name])]

    names += map(feature, details)
    for name, group in study.groups.items():
        names.append(["group", name, listing(group.drugs, 3), "", addresses["group"][name]])
    others = sorted((name for name in kinds if name not in details), key=lambda name: len(str(name)))
    return names, [*map(feature, others)]


def _sort(name: str, kind: str) -> str:
    """Which everyday words, such as "mutation" or "expression", may stand for this feature."""
    usual = {"binary": "mutation", "continuous": "level"}.get(kind, kind)
    return next((sort for sort, words in _SORTS.items() if words.search(name)), usual)
