"""The report of one fit: its figures and tables, handed to templates/fit.html."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_fmmr.report import by_type, findings, tables, words
from bayes_fmmr.report.decisions import decisions
from bayes_fmmr.report.dependencies import describe_dependencies
from bayes_fmmr.report.figures import biomarkers, chains, checks, evidence, gates, types
from bayes_fmmr.report.figures import clusters as cluster_figures
from bayes_fmmr.report.figures.canvas import new_axes
from bayes_fmmr.report.page import Image, drawing, embed, new_figure, write_page
from bayes_fmmr.report.pairs import pair_sections
from bayes_fmmr.report.style import WIDTH, label
from bayes_fmmr.results import clusters, diagnostics
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.heterogeneity import effects_differ
from bayes_fmmr.statistics.kinds import is_binary
from bayes_fmmr.system.files import PathLike, check_writable

_TRACED = 3  # quantities whose chains are shown if a check failed; otherwise the worst vouches for the rest
_PANELS_ACROSS, _PANELS_EACH = 3, 12  # a figure of drugs fits a printed page


def write_report(fit: Results, path: PathLike) -> Path:
    check_writable(path, folder=False)
    record, effects = fit.record, findings.ranked_effects(fit)
    simulated = next((line for line in record.account if line.startswith(findings.SIMULATED)), None)
    shown, found = tables.tables(fit), findings.findings(fit)
    with drawing():
        figures = _figures(fit, has_effects=not effects.empty)
        figures["evidence"] = _evidence(fit, found)
    return write_page(
        "fit.html",
        path,
        title=f"Biomarkers of response to {words.in_words(record.scaling.drugs, 4)}",
        record=record,
        is_map=record.is_map,
        simulated=simulated,
        censored=findings.describe_censoring(fit),
        effects_differ=effects_differ(record),
        decisions=decisions(fit),
        headline=findings.headline(fit),
        findings=found,
        types=by_type.describe_types(fit, [finding.feature for finding in found]),
        withheld=findings.describe_withheld(fit),
        dependencies=describe_dependencies(fit),
        clusters=findings.describe_clusters(fit),
        n_called=int(effects["called"].sum()),
        has_twins=effects["together_with"].head(len(shown["effects"])).ne("").any(),
        gates_drawn=record.spec.gated and gates.is_drawn(fit.gates()).any(),
        leading_twins=effects.query("leading")["together_with"].ne("").any(),
        unstable=list(record.clusters[clusters.unstable(record)]),
        diagnostics=fit.diagnostics(),
        limits={"r_hat": diagnostics.MAX_R_HAT, "ess": diagnostics.MIN_ESS, "stability": clusters.STABLE},
        figures=figures,
        pairs="" if record.fitted is None or record.kept is None else pair_sections(fit),
        tables=shown,
        code=tables.code_to_repeat(fit),
    )


def _figures(fit: Results, has_effects: bool) -> dict[str, Any]:
    """Only those that have something to show; the template says why another is absent."""
    record, clustered = fit.record, fit.specification.is_mixture
    wanted: dict[Callable[[Results, Axes], Axes], bool] = {
        biomarkers.forest: has_effects,
        biomarkers.heatmap: has_effects,
        types.tissue_effects: not types.shown_pairs(fit).empty,
        gates.cluster_responses: record.spec.gated,
        gates.gates: record.spec.gated,
        cluster_figures.upset: record.spec.n_clusters > 1 and record.spec.overlap,
        cluster_figures.memberships: clustered,
        cluster_figures.co_membership: clustered and not record.is_map and not fit.diagnostics().ok,
        cluster_figures.tissues: clustered and record.tissues is not None,
        checks.correlations: len(record.scaling.drugs) > 1,
        checks.choice: record.choice is not None
        and len(record.choice) > 1
        and record.run.get("criterion") != "gates",
    }
    figures: dict[str, Any] = {
        draw.__name__: _alone(draw, fit) if yes else None for draw, yes in wanted.items()
    }
    drugs, traced = list(record.scaling.drugs), 1 if fit.diagnostics().ok else _TRACED
    return figures | {
        "predictive": [
            _predictive(fit, drugs[i : i + _PANELS_EACH]) for i in range(0, len(drugs), _PANELS_EACH)
        ],
        "chains": [_chains(fit, quantity) for quantity in chains.worst_quantities(fit)[:traced]],
        "search": _search(fit) if record.is_map else None,
    }


def _alone(draw: Callable[[Results, Axes], Axes], fit: Results) -> Image:
    figure = draw(fit, new_axes()).figure
    assert isinstance(figure, Figure)
    return embed(figure)


def _evidence(fit: Results, found: list[findings.Finding]) -> list[tuple[findings.Finding, Image, bool]]:
    """With each figure, whether its feature is 0/1."""
    if (kept := fit.record.kept) is None:
        return []
    known = fit.record.scaling.features[kept.positions]

    def draw(pair: tuple[Any, Any]) -> Image:
        return _alone(lambda fit, ax: evidence.evidence(fit, *pair, ax), fit)

    binary = dict(zip(known, is_binary(kept.values).tolist(), strict=True))
    return [(each, draw(each.pair), binary[each.pair[0]]) for each in found if each.pair[0] in known]


def _predictive(fit: Results, drugs: list[Any]) -> Image:
    across = 2 if len(drugs) == 4 else min(len(drugs), _PANELS_ACROSS)
    down = -(-len(drugs) // across)
    figure = new_figure(2.2 * down, min(WIDTH, 3.8 * across))
    figure.set_layout_engine("constrained", hspace=0.08)
    for place, drug in enumerate(drugs, 1):
        checks.predictive(fit, figure.add_subplot(down, across, place), drug=drug)
    return embed(figure)


def _chains(fit: Results, quantity: str) -> Image:
    figure = new_figure(2.1)
    for draw, ax in zip((chains.trace, chains.rank, chains.ess), figure.subplots(1, 3), strict=True):
        draw(fit, ax, quantity=quantity).set_title("")
    figure.suptitle(
        label(quantity.replace("the ", "The ", quantity.startswith("the ")), 100), fontsize="medium"
    )
    return embed(figure)


def _search(fit: Results) -> Image:
    if fit.optimisation is not None and not len(fit.optimisation.curve):
        return _alone(checks.objective, fit)
    figure = new_figure(3.0)
    for draw, ax in zip((checks.objective, checks.tuning), figure.subplots(1, 2), strict=True):
        draw(fit, ax)
    return embed(figure)
