"""The data behind the index's search and its views of drugs, genes and lines.

The index holds the names and the calls. What only one drug's view needs, such as its figures, is in a script
beside its group's page, which the index loads on demand. So the index stays quick at any size.
"""

import json
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.study import called_rows
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.report.figures.evidence import Sample, dose_curves, evidence
from bayes_fmmr.report.svg import to_svg
from bayes_fmmr.results.checks.performance import describe_performance
from bayes_fmmr.results.clusters.members import LIKELY

RECEIVER = "receiveDetails("  # how every such script begins
# For each drug:
_UNCALLED = 12
_RELATIVES = 6
_TYPE_MARKERS = 5
_FIGURES = 4
_OF_A_SET = 8
_LEAST_LIKENESS = 0.1
_MOST_ROWS = 30_000  # of a table in the index, beside the calls
_FOR_A_LINE = 6  # drugs
_MARKER_COLUMNS = "feature drug direction confident screen_lfsr effect lower upper"
_SET_COLUMNS = "feature drug direction probability set size"
_STANDING_COLUMNS = (
    "drug cancer_type direction confident tested percentile lower upper general_percentile specific"
)
_TYPE_COLUMNS = "feature drug cancer_type direction effect lower upper carriers specific"


def view_address(kind: str, name: Any) -> str:
    return f"index.html#{kind}={quote(str(name), safe='', errors='replace')}"


def details_address(page: str) -> str:
    return f"{page.removesuffix('.html')}.js"


def search_data(pages: Any) -> dict[str, Any]:
    """Of `Pages`. Tables go by column, and refer to drugs, features, types and groups by position."""
    study, tables, words = pages.study, pages.tables, pages.words
    screen, indices = study.screen, pages.indices
    markers = tables["markers"]
    is_leading = markers.groupby(["drug", "confident"], sort=False).cumcount() < _UNCALLED
    markers = markers[markers["confident"] | is_leading].head(markers["confident"].sum() + _MOST_ROWS)
    sets = tables["credible_sets"]
    sets = sets[(sets["size"] > 1) & ~sets["group"].isin(pages.failed)]
    sets = sets.groupby(["group", "set"], sort=False).head(_OF_A_SET)
    in_types = called_rows(tables["cancer_type_biomarkers"]).sort_values(
        "size", ascending=False, kind="stable"
    )
    in_types = in_types.groupby(["cancer_type", "drug"], sort=False).head(_TYPE_MARKERS).head(_MOST_ROWS)
    drugs = tables["groups"].reindex(columns=["drug", "group", "tested", "target", "pathway"])
    drugs["id"] = None if screen.drug_info is None else drugs["drug"].map(screen.drug_info["id"])
    drugs["name"] = drugs.pop("drug").map(str)
    collinear = markers[markers["together_with"] != ""].drop_duplicates("feature")
    features = pd.Index(map(str, screen.X.columns))
    return {
        "isMap": pages.is_map,
        "words": {
            "line": words.line,
            "drug": words.drug,
            "to": words.to,
            **{way: [words.adjective(way), words.trait(way)] for way in ("sensitive", "resistant")},
        },
        "features": features.tolist(),
        "kinds": "".join(kind[0] for kind in study.kinds),
        "collinear": {
            int(screen.X.columns.get_loc(feature)): features.get_indexer_for(names.split("; ")).tolist()
            for feature, names in collinear[["feature", "together_with"]].to_numpy()
        },
        "drugs": _by_column(drugs, indices),
        "types": {"name": list(pages.type_pages), "address": list(pages.type_pages.values())},
        "groups": {"name": list(pages.group_pages), "address": list(pages.group_pages.values())},
        "lines": _lines(pages),
        "markers": _by_column(markers[_MARKER_COLUMNS.split()], indices),
        "sets": _by_column(sets[_SET_COLUMNS.split()].head(_MOST_ROWS), indices),
        "typeMarkers": _by_column(in_types[_TYPE_COLUMNS.split()], indices),
        "stories": _stories(pages, indices),
    }


def _lines(pages: Any) -> dict[str, list[Any]]:
    """With the drugs to which each is most sensitive, by its rank among the lines."""
    screen = pages.study.screen
    types = np.full(len(screen.X), -1)
    for position, lines in enumerate(pages.study.cancer_types.values()):
        types[lines] = position
    scores = pages.analysis._scores.measured.to_numpy()
    firsts = [[int(d) for d in np.argsort(row)[:_FOR_A_LINE] if row[d] < 0] for row in scores]
    names = [""] * len(types) if screen.line_names is None else screen.line_names.fillna("").tolist()
    return {"id": list(map(str, screen.X.index)), "name": names, "type": types.tolist(), "drugs": firsts}


def _stories(pages: Any, indices: dict[str, pd.Index]) -> dict[str, list[Any]]:
    found = pages.dependencies
    return {
        "text": pages.stories,
        "group": [indices["group"].get_loc(group) for group, _ in found],
        "cluster": [each.cluster for _, each in found],
        "drugs": [[indices["drug"].get_loc(drug) for drug, _ in each.drugs] for _, each in found],
        "gates": [[indices["feature"].get_loc(gate) for gate, _, _ in each.gates] for _, each in found],
        "members": [np.flatnonzero(each >= LIKELY).tolist() for each in pages.members],
    }


def details(pages: Any, group: str) -> str:
    """The script that has the rest of the views of one group's drugs."""
    study, summary = pages.study, pages.study.groups[group]
    drugs, indices = study.responses.columns, pages.indices
    sets = summary.credible_sets
    sets = sets[(sets["size"] > 1) & (not summary.messages)].drop_duplicates("set")
    called = called_rows(pages.rows("markers", "group", group))
    leading = pd.concat([table[["feature", "drug", "direction"]] for table in (called, sets)])
    leading = leading.drop_duplicates(["feature", "drug"]).groupby("drug", sort=False).head(_FIGURES)
    standings = pages.rows("resistance", "group", group).sort_values("p_value", kind="stable")
    found = {
        "group": int(indices["group"].get_loc(group)),
        "warnings": summary.messages,
        "leads": {
            drugs.get_loc(drug): describe_performance(summary.performance.loc[[drug]])
            for drug in summary.drugs
        },
        "relatives": {drugs.get_loc(drug): _relatives(pages, drug) for drug in summary.drugs},
        "standings": _by_column(standings[_STANDING_COLUMNS.split()], indices),
        "figures": [
            drawn_evidence(study.screen, row)
            | {"feature": indices["feature"].get_loc(row.feature), "drug": drugs.get_loc(row.drug)}
            for row in leading.itertuples()
        ],
    }
    return f"{RECEIVER}{json.dumps(found, separators=(',', ':'))});\n"


def _relatives(pages: Any, drug: Any) -> list[tuple[int, float, float]]:
    """The drugs most like it, each with its likeness for the grouping and its correlation as measured."""
    responses = pages.study.responses
    alike = (
        pages.analysis._similarity.responses.loc[drug].nlargest(_RELATIVES + 1).drop(drug, errors="ignore")
    )
    positions = responses.columns.get_indexer([drug, *alike.index[alike > _LEAST_LIKENESS]])
    measured = np.nan_to_num(pd.DataFrame(responses.to_numpy()[:, positions]).corr().to_numpy()[0])
    rows = zip(positions[1:].tolist(), alike.tolist(), measured[1:].tolist(), strict=False)
    return [(position, round(likeness, 2), round(r, 2)) for position, likeness, r in rows]


def drawn_evidence(screen: Screen, row: Any) -> dict[str, Any]:
    """The figures of a row that has a feature, a drug and a direction."""
    sample = Sample.of(screen, screen.X[row.feature], row.drug)
    return {
        "feature": row.feature,
        "drug": row.drug,
        "direction": row.direction,
        "images": [
            to_svg(evidence(sample), f"Responses to {row.drug} against {row.feature}"),
            to_svg(dose_curves(sample, screen.curves), f"Dose curves of {row.drug} by {row.feature}"),
        ],
    }


def _by_column(table: pd.DataFrame, indices: dict[str, pd.Index]) -> dict[Any, list[Any]]:
    """Which is shorter than by row; the script makes rows of them."""
    labels = {name: indices[name].get_indexer(pd.Index(table[name])) for name in table if name in indices}
    return {name: list(map(_plain, column.tolist())) for name, column in table.assign(**labels).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.3g}") if np.isfinite(value) else None
    return None if value is pd.NA else value
