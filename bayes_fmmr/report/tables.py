"""The tables of a fit's page, and the code that repeats the fit."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.model.specification import Specification
from bayes_fmmr.report.dependencies import acts, gates_of
from bayes_fmmr.report.figures.checks import CRITERIA, replicated
from bayes_fmmr.report.findings import (
    count_clusters,
    credible_sets,
    leading_effects,
    ranked_effects,
    type_effects,
)
from bayes_fmmr.report.page import Verbatim
from bayes_fmmr.report.words import Words, show
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.criteria import effects_differ
from bayes_fmmr.results.clusters.members import members_table
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.markers.biomarkers import collinear_with
from bayes_fmmr.results.record import Record

# The page stays small whatever the screen; the CSV files hold everything.
_UNCALLED = 100  # effects
_MOST_ROWS = 2000
_GATES_LISTED = 8
# A simulated statistic varies by chance, and each drug has three: this leaves one false alarm in 500 drugs.
_MISSED = 3.4
_STATISTICS = ("standard deviation", "2nd percentile", "98th percentile")
_MAP_SETTINGS = (
    "penalty ridge_ratio adaptive update weight_update prune tuning stopping tolerance max_iterations"
)
_CLUSTER_SETTINGS = ("gated", "overlap", "own_slopes", "weights_by", "clusters_by")
_EFFECT_COLUMNS = "feature drug cluster direction effect lower upper lfsr screen_lfsr carriers together_with"
_TYPE_COLUMNS = "feature drug tissue effect lower upper lfsr than_the_rest lines carriers"
_ARGUMENTS = "seed engine chains draws tune thin rounds target_accept penalty_strength n_starts"


def tables(fit: Results) -> dict[str, Any]:
    record = fit.record
    effects = ranked_effects(fit)
    n_leading = effects["leading"].sum()
    told_elsewhere = ("reason", "command", "ended", "approximation")
    found = {
        "calls": _effects(fit, effects[:n_leading]),
        "others": _effects(fit, effects[n_leading : n_leading + _UNCALLED]).drop(columns="direction"),
        "sets": _sets(fit),
        "types": _types(fit),
        "levels": None if record.scaling.types is None else _levels(fit),
        "choice": None if record.choice is None else _choice(record.choice),
        "convergence": _convergence(fit),
        "drugs": _drugs(record),
        "run": _as_text({name: value for name, value in record.run.items() if name not in told_elsewhere}),
        "settings": model_facts(record.spec, count_clusters(record.spec), record.is_map),
    }
    if record.spec.is_mixture:
        found["clusters"] = _clusters(fit)
        found["groups"] = None if record.spec.clusters_by is None else _groups(fit)
        found["lines"] = _lines(fit)
        found["gates"] = _gates(fit)
        found["members"] = {each.cluster: _members(fit, each.cluster) for each in gates_of(fit)[1]}
    return found


def _effects(fit: Results, rows: pd.DataFrame) -> pd.DataFrame:
    collinear = {feature: collinear_with(fit.record, feature) for feature in rows["feature"].unique()}
    rows = rows.round({"lfsr": 4}).assign(together_with=[collinear[name] for name in rows["feature"]])
    columns = _EFFECT_COLUMNS.split()
    if not effects_differ(fit.record):
        columns.remove("cluster")
    return rows.filter(columns)


def _sets(fit: Results) -> pd.DataFrame:
    """A row for each set, with its likeliest feature's numbers."""
    rows = [
        {
            "drug": each["drug"].iloc[0],
            "features": each["feature"].tolist(),
            "direction": each["direction"].iloc[0],
            "probability_of_the_first": round(each["probability"].iloc[0], 2),
            "its_effect_as_the_marker": each["effect"].iloc[0],
        }
        for each in credible_sets(fit)
    ]
    return pd.DataFrame(rows)


def _types(fit: Results) -> pd.DataFrame | None:
    if (table := type_effects(fit)) is None:
        return None
    called = set(zip(leading_effects(fit)["feature"], leading_effects(fit)["drug"], strict=True))
    is_called = [pair in called for pair in zip(table["feature"], table["drug"], strict=True)]
    table = table[table["differs"] | np.array(is_called, bool)]
    table = table.sort_values("differs", ascending=False, kind="stable").head(_MOST_ROWS // 4)
    verdicts = np.where(table["specific"], "stronger", np.where(table["weaker"], "weaker", ""))
    table = table.assign(lfsr=table["lfsr"].round(4), than_the_rest=verdicts)
    return table[_TYPE_COLUMNS.split()]


def _levels(fit: Results) -> pd.DataFrame:
    table = fit.tissue_levels()
    table = table[table["lines"] > 0].head(_MOST_ROWS // 4)
    columns = ["tissue", "drug", "lines", "measured", "effect", "lower", "upper"]
    if fit.method == "posterior" and fit.diagnostics().ok:
        columns.append("called")
    return table[columns].rename(columns={"measured": "measured_difference", "effect": "beyond_the_features"})


def _clusters(fit: Results) -> pd.DataFrame:
    members = fit.memberships().to_numpy()[fit.record.screened]
    words = Words.of(fit.record)
    doing = {each.cluster: acts(each.drugs, words) for each in gates_of(fit)[1]}
    columns = {
        "cluster": fit.record.clusters,
        "its_lines": [doing.get(name) for name in fit.record.clusters],
        "expected_lines": members.sum(axis=0).round().astype(int),
        "lines_over_90%_sure": np.sum(members > 0.9, axis=0),
        "stability": fit.stability().round(2).to_numpy(),
    }
    if effects_differ(fit.record):
        called = leading_effects(fit).query(f"cluster != '{OVERALL}'").groupby("cluster")["feature"].nunique()
        columns["features_of_its_own"] = called.reindex(fit.record.clusters, fill_value=0).to_numpy()
    return pd.DataFrame(columns)


def _groups(fit: Results) -> pd.DataFrame:
    chances = fit.group_patterns()
    columns = {
        Verbatim(fit.specification.clusters_by): chances.index,
        "likeliest_clusters": chances.idxmax(axis=1).to_numpy(),
        "its_probability": chances.max(axis=1).to_numpy().round(2),
    }
    table = pd.DataFrame(columns).sort_values(list(columns)[1:], ascending=[True, False], kind="stable")
    return table.head(_MOST_ROWS)


def _lines(fit: Results) -> pd.DataFrame:
    record, patterns = fit.record, fit.patterns()
    columns = {
        "line": patterns.index.astype(str),
        "name": record.line_names,
        "tissue": record.tissues,
        "drugs_measured": record.responses.notna().sum(axis=1),
        "likeliest_clusters": patterns.idxmax(axis=1),
        "its_probability": patterns.max(axis=1).round(2),
        **{f"in_{name}": shares.round(2) for name, shares in fit.memberships().items()},
    }
    known = {name: column.to_numpy() for name, column in columns.items() if column is not None}
    return pd.DataFrame(known).head(_MOST_ROWS)


def _members(fit: Results, cluster: str) -> pd.DataFrame:
    table = members_table(fit.record, cluster).head(_MOST_ROWS)
    table = table.astype({"line": str}).round({"probability": 2})
    about = table.columns.get_loc("probability") + 1  # type: ignore[operator]
    headings = [*table.columns[:about], *map(Verbatim, table.columns[about:])]
    return table.set_axis(pd.Index(headings, object), axis=1)


def _gates(fit: Results) -> pd.DataFrame:
    """The called features of each gate, and the next few."""
    table = gates_of(fit)[0].sort_values("cluster", kind="stable")
    is_listed = table.groupby("cluster").cumcount() < _GATES_LISTED
    table = table[is_listed if fit.method == "map" else is_listed | table["called"]]
    table = table.assign(members_have=np.where(table["effect"] > 0, "more", "less"), weight=table["effect"])
    return table[["cluster", "feature", "called", "members_have", "weight", "lower", "upper", "lfsr"]]


def _choice(table: pd.DataFrame) -> pd.DataFrame:
    headings = CRITERIA | {
        "cv_r2": "r2",
        "clusters_by": "clusters_by",
        "effects_differ": "effects_differ",
        "difference": "above_the_best",
        "difference_se": "its_standard_error",
        "ok": "passed_checks",
        "chosen": "chosen",
    }
    return table.filter(list(headings)).rename(columns=headings).rename_axis("components").reset_index()


def _convergence(fit: Results) -> pd.DataFrame | None:
    if (table := fit.diagnostics().table) is None:
        return None
    headings = {"r_hat": "R-hat", "ess_bulk": "Bulk ESS", "ess_tail": "Tail ESS"}
    return table.rename(columns=headings).rename_axis("quantity").reset_index()


def predictive_checks(record: Record) -> tuple[pd.DataFrame, list[str]]:
    """Each drug's statistics beside the range of 90% of the simulated screens; and those that it misses.

    A censored drug is not judged, since the simulated screens have no limits.
    """
    rows, missed = [], []
    for d, drug in enumerate(record.drugs):
        observed, simulated = map(_statistics, replicated(record, d))
        low, high = np.quantile(simulated, [0.05, 0.95], axis=1)
        is_missed = np.abs(observed - simulated.mean(axis=1)) > _MISSED * simulated.std(axis=1)
        if simulated.shape[1] < 20 or record.sides[:, d].any():
            is_missed[:] = False
        row = {"drug": drug}
        for s, name in enumerate(_STATISTICS):
            row[name] = (
                f"{show(observed[s])} ({show(low[s])} to {show(high[s])}){', missed' if is_missed[s] else ''}"
            )
        rows.append(row)
        if is_missed.any():
            missed.append(f"{drug} ({', '.join(np.array(_STATISTICS)[is_missed])})")
    return pd.DataFrame(rows), missed


def _statistics(values: np.ndarray) -> np.ndarray:
    """(statistic, ...) over the last axis."""
    return np.array([values.std(axis=-1), *np.quantile(values, [0.02, 0.98], axis=-1)])


def _drugs(record: Record) -> pd.DataFrame:
    responses, info = record.responses, record.drug_info
    columns: dict[str, Any] = {"drug": responses.columns}
    if info is not None:
        columns |= info.loc[responses.columns, ["id", "target", "pathway"]].astype(object).items()
    columns |= {"lines": responses.count(), "mean": responses.mean(), "SD": responses.std()}
    if (sides := record.censored) is not None:
        columns |= {"censored_above": np.sum(sides > 0, axis=0), "censored_below": np.sum(sides < 0, axis=0)}
    return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})


def model_facts(spec: Specification, clusters: str, is_map: bool, are_given: bool = True) -> dict[str, str]:
    """The settings that apply. Those of clusters stand only where the model has just these clusters."""
    hidden = ["n_clusters", *([] if is_map else _MAP_SETTINGS.split())]
    if not (spec.is_mixture and are_given):
        hidden += _CLUSTER_SETTINGS
    settings = {name: value for name, value in spec.settings().items() if name not in hidden}
    return {"clusters": clusters} | _as_text(settings)


def _as_text(values: dict[str, Any]) -> dict[str, str]:
    texts = {name: show(value) if isinstance(value, float) else str(value) for name, value in values.items()}
    return {name: text for name, text in texts.items() if text not in ("None", "()")}


def code_to_repeat(fit: Results) -> str | None:
    """Python that repeats the fit from its `screen`. None if it needs the user's own start or model."""
    run = fit.record.run
    if run["engine"] == "external" or run.get("extended") or run.get("start_given"):
        return None
    usual = Specification().settings() | {"n_clusters": None}
    changed = {name: value for name, value in fit.specification.settings().items() if value != usual[name]}
    arguments = {name: run[name] for name in _ARGUMENTS.split() if run.get(name) not in (None, "em")}

    def spelled(values: dict[str, Any]) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in values.items())

    method = "fit_map" if fit.method == "map" else "sample"
    given = "screen, reference=reference" if "reference" in run else "screen"
    return f"model = bf.FMMR({spelled(changed)})\nfit = model.{method}({given}, {spelled(arguments)})"
