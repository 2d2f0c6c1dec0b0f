"""The page of one fit, alone or as a group of a screen: what templates/fit.html is handed."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_fmmr.report import findings, tables
from bayes_fmmr.report.chart import Chart
from bayes_fmmr.report.decisions import ENGINES, decisions
from bayes_fmmr.report.dependencies import describe_dependencies
from bayes_fmmr.report.figures import checks, effects, evidence
from bayes_fmmr.report.figures import clusters as cluster_figures
from bayes_fmmr.report.page import render
from bayes_fmmr.report.pairs import pair_sections
from bayes_fmmr.report.replication import replication_context
from bayes_fmmr.report.words import Words, in_words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks import diagnostics
from bayes_fmmr.results.checks.criteria import effects_differ
from bayes_fmmr.results.checks.diagnostics import has_failed
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.system.files import PathLike, check_writable, write_file

_TRACED = 3  # quantities whose chains are shown if a check failed; otherwise the worst vouches for the rest


class Evidence(NamedTuple):
    finding: findings.Finding
    responses: Chart
    curves: Chart
    is_binary: bool


def write_report(fit: Results, path: PathLike, replication: pd.DataFrame | None = None) -> Path:
    check_writable(path, folder=False)
    return write_file(path, fit_page(fit, replication))


def fit_page(fit: Results, replication: pd.DataFrame | None = None) -> str:
    tested = None if replication is None else replication_context(replication)
    record, words = fit.record, Words.of(fit.record)
    has_pairs = record.fitted is not None and record.kept is not None and words.drug == "drug"
    withheld = list(record.drugs) if has_failed(record, fit.diagnostics()) else []
    subject = "dependence on" if words.drug == "gene" else "response to"
    return render(
        "fit.html",
        title=f"Biomarkers of {subject} {in_words(record.drugs, 4)}",
        decisions=decisions(fit),
        pairs=pair_sections(fit, record, withheld) if has_pairs else "",
        replication=tested,
        **fit_context(fit),
    )


def fit_context(fit: Results) -> dict[str, Any]:
    """All that a fit's page and a group's share."""
    record, found = fit.record, findings.findings(fit)
    predictive, missed = (None, []) if record.is_map else tables.predictive_checks(record)
    return {
        "w": Words.of(record),
        "record": record,
        "is_map": record.is_map,
        "engine": ENGINES[record.run["engine"]],
        "simulated": next((line for line in record.account if line.startswith(findings.SIMULATED)), None),
        "censored": findings.describe_censoring(fit),
        "effects_differ": effects_differ(record),
        "headline": findings.headline(fit),
        "findings": found,
        "types": findings.describe_types(fit, [finding.feature for finding in found]),
        "dependencies": describe_dependencies(fit),
        "n_clusters": findings.count_clusters(record.spec),
        "clusters": findings.describe_clusters(fit),
        "unstable": list(record.clusters[clusters.unstable(record)]),
        "diagnostics": fit.diagnostics(),
        "missed": missed,
        "limits": {"r_hat": diagnostics.MAX_R_HAT, "ess": diagnostics.MIN_ESS, "stability": clusters.STABLE},
        "figures": _figures(fit),
        "evidence": _evidence(fit, found),
        "tables": tables.tables(fit) | {"predictive": predictive},
        "code": tables.code_to_repeat(fit),
    }


def _figures(fit: Results) -> dict[str, Any]:
    """A chart that has nothing to show leaves no trace on the page."""
    spec, is_ok = fit.specification, fit.diagnostics().ok
    wanted = {
        effects.forest: True,
        effects.heatmap: len(fit.record.drugs) > 1 or spec.is_mixture,
        effects.tissue_effects: True,
        cluster_figures.cluster_responses: spec.gated,
        cluster_figures.gates: True,
        cluster_figures.upset: spec.n_clusters > 1 and spec.overlap,
        cluster_figures.memberships: True,
        cluster_figures.co_membership: fit.method == "posterior" and not is_ok,
        cluster_figures.tissues: True,
        checks.correlations: True,
        checks.choice: True,
        checks.objective: True,
        checks.tuning: True,
    }
    figures: dict[str, Any] = {
        make.__name__: make(fit) if is_wanted else Chart.nothing("Not wanted.")  # type: ignore[operator]
        for make, is_wanted in wanted.items()
    }
    figures["predictive"] = [checks.predictive(fit, drug) for drug in fit.record.drugs]
    traced = checks.worst_quantities(fit)[: 1 if is_ok else _TRACED] if checks.has_chains(fit) else []
    figures["chains"] = [
        make(fit, name) for name in traced for make in (checks.trace, checks.rank, checks.ess)
    ]
    return figures


def _evidence(fit: Results, found: list[findings.Finding]) -> list[Evidence]:
    if (kept := fit.record.kept) is None:
        return []
    known, drawn = fit.record.features[kept.positions], []
    for finding in found:
        if finding.pair[0] in known:
            sample = evidence.Sample.of(fit, *finding.pair)
            curves = evidence.dose_curves(sample, fit.record.curves)
            drawn.append(Evidence(finding, evidence.evidence(sample), curves, sample.is_binary))
    return drawn
