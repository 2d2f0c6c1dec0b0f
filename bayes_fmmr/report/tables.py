"""The tables of the fit report, under the headings that a reader sees, and the code that repeats the fit."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.model.specification import Specification
from bayes_fmmr.report.by_type import type_effects
from bayes_fmmr.report.dependencies import gate_rows, leading_acts
from bayes_fmmr.report.figures.checks import CRITERIA, replicated
from bayes_fmmr.report.findings import ranked_effects
from bayes_fmmr.report.page import show
from bayes_fmmr.report.sets import has_sets
from bayes_fmmr.report.words import in_words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.heterogeneity import effects_differ

# The page stays small whatever the screen; the CSV files hold everything.
_USUAL_EFFECTS, _MOST_EFFECTS, _MOST_LINES, _MOST_LINE_CELLS = 500, 3000, 2000, 20_000
_OF_A_SET = 20
_ARGUMENTS = (
    "seed",
    "engine",
    "chains",
    "draws",
    "tune",
    "thin",
    "rounds",
    "target_accept",
    "penalty_strength",
    "n_starts",
)


def tables(fit: Results) -> dict[str, Any]:
    record = fit.record
    run = {name: value for name, value in record.run.items() if name not in ("reason", "command", "ended")}
    return {
        "effects": _effects(fit),
        "sets": _sets(fit),
        "types": _types(fit),
        "levels": _levels(fit),
        "groups": _groups(fit),
        "clusters": _clusters(fit),
        "gates": gate_rows(fit) if record.spec.gated else None,
        "lines": _lines(fit),
        "choice": None if record.choice is None else _choice(record.choice),
        "convergence": _convergence(fit),
        "predictive": None if record.is_map else _predictive(fit),
        "drugs": _drugs(fit),
        "run": _as_text(run),
        "settings": _as_text(record.spec.settings()),
    }


def _effects(fit: Results) -> pd.DataFrame:
    table = ranked_effects(fit)
    table = table.head(int(np.clip(table["called"].sum(), _USUAL_EFFECTS, _MOST_EFFECTS)))
    names = [
        f"{feature} (with {in_words(twins.split('; '), 2)})" if twins else str(feature)
        for feature, twins in zip(table["feature"], table["together_with"], strict=True)
    ]
    headings = {"feature": "Feature", "drug": "Drug", "cluster": "Cluster", "effect": "Effect"}
    if not effects_differ(fit.record):
        del headings["cluster"]
    if fit.method == "posterior":
        headings |= {"lower": "5%", "upper": "95%", "lfsr": "lfsr", "called": "Called"}
    else:
        headings["leading"] = "Stands out"
    headings["direction"] = "Direction"
    if table["carriers"].notna().any():
        headings["carriers"] = "Carriers"
    calls = np.where(table["rests_on"].ne(""), "no: one line", table["called"].map(show))
    table = table.assign(
        feature=names, drug=table["drug"].astype(str), lfsr=table["lfsr"].round(4), called=calls
    )
    return table[list(headings)].rename(columns=headings)


def _sets(fit: Results) -> pd.DataFrame | None:
    if not has_sets(fit) or (table := fit.credible_sets()).empty:
        return None
    headings = {"set": "Set", "drug": "Drug", "feature": "Feature", "probability": "Probability"}
    headings |= {
        "effect": "Effect if it is the marker",
        "direction": "Direction",
        "size": "Features in the set",
    }
    table = table.groupby("set").head(_OF_A_SET).head(_USUAL_EFFECTS)
    table = table.astype({"drug": str, "feature": str}).round({"probability": 2})
    return table[list(headings)].rename(columns=headings)


def _groups(fit: Results) -> pd.DataFrame | None:
    if fit.specification.clusters_by is None or fit.specification.n_clusters == 1:
        return None
    chances = fit.group_patterns()
    columns = {
        "Group": chances.index,
        "Likeliest clusters": chances.idxmax(axis=1).to_numpy(),
        "Its probability": chances.max(axis=1).to_numpy().round(2),
    }
    table = pd.DataFrame(columns).sort_values(list(columns)[1:], ascending=[True, False], kind="stable")
    return table.head(_MOST_LINES)


def _types(fit: Results) -> pd.DataFrame | None:
    if (table := type_effects(fit)) is None:
        return None
    leading = ranked_effects(fit).query("leading")[["feature", "drug"]]
    pairs = pd.concat([table.loc[table["differs"], ["feature", "drug"]], leading]).drop_duplicates()
    table = pairs.merge(table).sort_values("differs", ascending=False, kind="stable").head(_USUAL_EFFECTS)
    table = table.astype(dict.fromkeys(["feature", "drug", "tissue"], str)).assign(
        lfsr=table["lfsr"].round(4),
        differs=np.where(table["specific"], "stronger", np.where(table["weaker"], "weaker", "")),
    )
    headings = {"feature": "Feature", "drug": "Drug", "tissue": "Cancer type", "effect": "Effect"}
    headings |= {"lower": "5%", "upper": "95%", "lfsr": "lfsr", "differs": "Than the rest", "lines": "Lines"}
    if table["carriers"].notna().any():
        headings["carriers"] = "Carriers"
    return table[list(headings)].rename(columns=headings)


def _levels(fit: Results) -> pd.DataFrame | None:
    if fit.record.scaling.types is None:
        return None
    table = fit.tissue_levels().query("lines > 0").head(_USUAL_EFFECTS).astype({"tissue": str, "drug": str})
    headings = {"tissue": "Cancer type", "drug": "Drug", "lines": "Lines", "measured": "Measured difference"}
    headings["effect"] = "Beyond the features"
    if fit.method == "posterior":
        headings |= {"lower": "5%", "upper": "95%", "called": "Called"}
    return table[list(headings)].rename(columns=headings)


def _clusters(fit: Results) -> pd.DataFrame:
    members, called = fit.memberships()[fit.record.screened], ranked_effects(fit).query("leading")
    features = called[called["cluster"] != OVERALL].groupby("cluster")["feature"].nunique()
    table = pd.DataFrame(
        {
            "Expected lines": members.sum().round().astype(int),
            "Lines over 90% sure": (members > 0.9).sum(),
            "Features that stand out" if fit.method == "map" else "Features called": features.reindex(
                members.columns, fill_value=0
            ),
            "Stability": fit.stability().round(2),
        }
    )
    if fit.specification.gated:
        table.insert(0, "Its lines", leading_acts(fit))
    if not effects_differ(fit.record):
        table = table.loc[:, ~table.columns.str.startswith("Features")]
    return table.dropna(axis=1, how="all").rename_axis("Cluster").reset_index()


def _lines(fit: Results) -> pd.DataFrame:
    record, patterns = fit.record, fit.patterns()
    columns = {"Line": patterns.index.astype(str)}
    if record.tissues is not None:
        columns["Tissue"] = record.tissues.to_numpy()
    columns["Drugs measured"] = record.responses.notna().sum(axis=1).to_numpy()
    columns["Likeliest clusters"] = patterns.idxmax(axis=1).to_numpy()
    columns["Its probability"] = patterns.max(axis=1).to_numpy().round(2)
    columns |= {f"In {name}": shares.to_numpy().round(2) for name, shares in fit.memberships().items()}
    return pd.DataFrame(columns).head(min(_MOST_LINES, _MOST_LINE_CELLS // len(columns)))


def _choice(table: pd.DataFrame) -> pd.DataFrame:
    headings = CRITERIA | {
        "cv_r2": "Held-out R²",
        "clusters_by": "Clusters by",
        "effects_differ": "Effects differ",
        "difference": "Above the best",
        "difference_se": "Its standard error",
        "ok": "Passed checks",
        "chosen": "Chosen",
    }
    return table.filter(list(headings)).rename(columns=headings).rename_axis("K").reset_index()


def _convergence(fit: Results) -> pd.DataFrame | None:
    if (table := fit.diagnostics().table) is None:
        return None
    table = table.sort_values("r_hat", ascending=False).rename_axis("Quantity")
    return table.rename(
        columns={"r_hat": "R-hat", "ess_bulk": "Bulk ESS", "ess_tail": "Tail ESS"}
    ).reset_index()


def _predictive(fit: Results) -> pd.DataFrame:
    """Summaries of each drug's responses, beside the range that holds 90% of the simulated screens' own."""

    def summaries(values: np.ndarray) -> np.ndarray:
        return np.array(
            [
                values.std(axis=-1, ddof=min(1, values.shape[-1] - 1)),
                *np.quantile(values, [0.02, 0.98], axis=-1),
            ]
        )

    rows = []
    for drug in fit.record.scaling.drugs:
        observed, simulated = map(summaries, replicated(fit, drug))
        ranges = np.quantile(simulated, [0.05, 0.95], axis=1).T
        cells = [
            f"{show(o)} ({'' if low <= o <= high else 'outside '}{show(low)} to {show(high)})"
            for o, (low, high) in zip(observed, ranges, strict=True)
        ]
        rows.append([str(drug), *cells])
    return pd.DataFrame(rows, columns=["Drug", "Standard deviation", "2nd percentile", "98th percentile"])


def _drugs(fit: Results) -> pd.DataFrame:
    responses, info = fit.record.responses, fit.record.drug_info
    table = pd.DataFrame({"Lines": responses.count(), "Mean": responses.mean(), "SD": responses.std()})
    if (sides := fit.record.censored) is not None:
        table["Censored above"], table["Censored below"] = (sides > 0).sum(axis=0), (sides < 0).sum(axis=0)
    if info is not None:
        known = info[["id", "target", "pathway"]].set_axis(["ID", "Target", "Pathway"], axis=1)
        table = known.dropna(axis=1, how="all").astype(object).join(table)
    return table.rename(index=str).rename_axis("Drug").reset_index()


def _as_text(values: dict[str, Any]) -> dict[str, str]:
    return {name: repr(value).strip("'") for name, value in values.items() if value not in (None, ())}


def code_to_repeat(fit: Results) -> str | None:
    """Python that repeats the fit from its `screen`. None if it needs the user's own start or model."""
    run = fit.record.run
    if run["engine"] == "external" or run.get("extended") or run.get("start_given"):
        return None
    usual = Specification().settings() | {"n_clusters": None}
    changed = {name: value for name, value in fit.specification.settings().items() if value != usual[name]}
    arguments = {name: run[name] for name in _ARGUMENTS if run.get(name) not in (None, "em")}

    def spelled(values: dict[str, Any]) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in values.items())

    method = "fit_map" if fit.method == "map" else "sample"
    given = "screen, reference=reference" if "reference" in run else "screen"
    return f"model = bf.FMMR({spelled(changed)})\nfit = model.{method}({given}, {spelled(arguments)})"
