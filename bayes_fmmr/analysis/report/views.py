"""The data that the index's script searches, and from which it draws the views of drugs and features.

A figure for each call would take minutes to draw and tens of megabytes. The measurements take a few.
"""

from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.mechanisms import response_similarity
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.study import trusted
from bayes_fmmr.data.account import Account
from bayes_fmmr.results.performance import describe_performance

_UNSURE_MARKERS, _RELATIVES, _TYPE_MARKERS = 12, 6, 5  # for each drug
_DRAWN_FEATURES = 300  # beyond the called ones
_MARKER_COLUMNS = "feature drug direction confident screen_lfsr z slope effect lower upper together_with"
_STANDING_COLUMNS = (
    "drug cancer_type direction confident tested percentile lower upper general_percentile specific"
)
_TYPE_COLUMNS = "feature drug cancer_type direction effect lower upper carriers specific"


def view_address(kind: str, name: Any) -> str:
    return f"index.html#{kind}={quote(str(name), safe='', errors='replace')}"


def shown_markers(markers: pd.DataFrame) -> pd.DataFrame:
    """Every call, and each drug's leading other effects."""
    rank = markers.groupby(["drug", "confident"], sort=False).cumcount()
    return markers[markers["confident"] | (rank < _UNSURE_MARKERS)]


def view_data(analysis: Analysis, addresses: dict[str, dict[Any, str]]) -> dict[str, Any]:
    """Drugs, features and cancer types are referred to by their positions."""
    study, tables = analysis._study, analysis.tables
    X, drugs, types = study.screen.filled, study.responses.columns, pd.Index(list(study.cancer_types))
    markers, sets = shown_markers(tables["markers"]), tables["credible_sets"]
    others = pd.concat([markers["feature"], sets["feature"]]).unique()[:_DRAWN_FEATURES]
    drawn = X.columns.get_indexer(pd.Index(dict.fromkeys([*markers.query("confident")["feature"], *others])))
    type_of = np.full(len(X), -1)
    for position, lines in enumerate(study.cancer_types.values()):
        type_of[lines] = position
    indices = {"feature": X.columns, "drug": drugs, "cancer_type": types}
    standings = tables["resistance"].sort_values("p_value", kind="stable")
    in_types = trusted(tables["cancer_type_biomarkers"]).groupby(["cancer_type", "drug"], sort=False)
    measured = study.responses.corr().fillna(0.0)
    return {
        "isMap": analysis.settings["method"] == "map",
        "highIsSensitive": bool(study.screen.high_is_sensitive),
        "lines": [str(line) for line in X.index],
        "typeOf": type_of.tolist(),
        "types": [{"name": name, "address": addresses["cancer_type"][name]} for name in types],
        "lessCommon": _less_common_factors(study.screen.Y),
        "drugs": [
            _drug(analysis, row, addresses["group"], measured) for row in tables["groups"].to_dict("records")
        ],
        "typesMarked": {
            int(j): np.unique(type_of[(X.to_numpy()[:, j] != 0) & (type_of >= 0)]).tolist()
            for j in np.flatnonzero(study.kinds == "tissue")
            if len(types)
        },
        "features": [str(name) for name in X.columns],
        "values": {int(j): {"kind": study.kinds[j], "x": _numbers(X.to_numpy()[:, j])} for j in drawn},
        "markers": _records(markers[_MARKER_COLUMNS.split()], indices),
        "sets": _records(sets, indices),
        "standings": _records(standings[_STANDING_COLUMNS.split()], indices),
        "typeMarkers": _records(in_types.head(_TYPE_MARKERS)[_TYPE_COLUMNS.split()], indices),
    }


def _less_common_factors(Y: pd.DataFrame) -> bool:
    """Whether the drugs' likeness is after taking out what most share. A small screen's is as measured."""
    response_similarity(Y, account := Account())
    return bool(account.sentences)


def _drug(
    analysis: Analysis, row: dict[Any, Any], pages: dict[Any, str], measured: pd.DataFrame
) -> dict[str, Any]:
    study, drug = analysis._study, row["drug"]
    alike = analysis._likeness[drug].drop(drug).nlargest(_RELATIVES)
    sides = study.screen.censored[drug].to_numpy()
    return {
        "name": str(drug),
        **{key: str(row[key]) if pd.notna(row.get(key)) else "" for key in ("target", "pathway")},
        "group": row["group"],
        "lead": describe_performance(study.fit_of(drug)[0].performance.loc[[drug]]),
        "address": pages[row["group"]],
        "warnings": list(study.fit_of(drug)[0].messages),
        "relatives": [
            [study.responses.columns.get_loc(other), round(value, 2), round(measured[drug][other], 2)]
            for other, value in alike.items()
            if value > 0
        ],
        "y": _numbers(study.responses[drug].to_numpy()),
        "censored": {int(line): int(sides[line]) for line in np.flatnonzero(sides)},
    }


def _numbers(values: np.ndarray) -> list[float | None]:
    """To a thousandth of their range or better, which is finer than a figure shows."""
    span = float(np.nanmax(values) - np.nanmin(values)) or 1.0
    rounded = values.round(3 - int(np.floor(np.log10(span)))).tolist()
    return [None if value != value else int(value) if value % 1 == 0 else value for value in rounded]


def _records(table: pd.DataFrame, indices: dict[str, pd.Index]) -> dict[Any, list[Any]]:
    """By column, which is shorter; the script makes rows of them."""
    table = table.assign(
        **{name: at.get_indexer(table[name]) for name, at in indices.items() if name in table}
    )
    return {name: [*map(_plain, cells)] for name, cells in table.to_dict("list").items()}


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.3g}") if np.isfinite(value) else None
    return value
