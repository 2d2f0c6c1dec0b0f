"""The parts of a fit's report that say how well it predicts and from what, and the paragraph of methods."""

from typing import Any

import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.report.findings import ranked_effects
from bayes_fmmr.report.words import in_words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.performance import predicts
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL

_GENES = 8
_LEAST_BACKGROUND = 0.1  # the share of a prediction from which its signature is listed
_HEADINGS = {"r2": "Held-out R²", "tissue_r2": "R² of tissue alone", "reference_drug": "Reference drug"}
_ENGINES = {"gibbs": "Gibbs sampling", "nuts": "the No-U-Turn sampler", "external": "the user's own sampler"}


def decisions(fit: Results) -> dict[str, Any]:
    """What templates/decisions.html needs. A table is None if there is nothing to show."""
    table, borrowed = fit.performance(level=INTERVAL), fit.record.borrowed
    leading = ranked_effects(fit).query("leading")
    # Where called markers do nearly all the predicting, the features after them are noise.
    diffuse = (table["background"] >= _LEAST_BACKGROUND) | ~table.index.isin(leading["drug"])
    drugs = table.index[predicts(table) & diffuse]
    return {
        "lead": fit._lead(),
        "performance": _headed(table.dropna(subset="r2").dropna(axis=1, how="all").reset_index()),
        "signature": _headed(_leading_features(fit, drugs)) if len(drugs) else None,
        "nearest": None if borrowed is None else _headed(borrowed.nearest.dropna(axis=1, how="all")),
        "stands_out": len(leading) > 0,
        "methods": methods(fit),
    }


def methods(fit: Results) -> str:
    """A paragraph for a paper, of what was done to make this fit."""
    record, scaling = fit.record, fit.record.scaling
    sentences = [
        f"Responses of {count(record.screened.sum(), 'cell line')} to {in_words(scaling.drugs, 6)} "
        f"({record.responses.count().sum():,} values) were regressed on {count(scaling.features, 'feature')} "
        f"with bayes-fmmr {record.versions['bayes-fmmr']}, {_model(record)}."
    ]
    adjusted = [count(scaling.type_positions, "cancer type")] * (scaling.types is not None)
    adjusted += [str(name) for name in scaling.columns[scaling.other_covariates]]
    sentences.append(
        f"Effects were adjusted for {in_words(adjusted, 6)}."
        if adjusted
        else "Effects were not adjusted for tissue."
    )
    if record.responses[record.screened].isna().any(axis=None):
        sentences.append("Missing responses were integrated out.")
    if record.censored is not None:
        sentences.append(f"Responses at a limit ({(record.censored != 0).sum():,}) were taken as censored.")
    if "criterion" in record.run:
        sentences.append(
            f"The number of clusters was chosen from the data (criterion: {record.run['criterion']})."
        )
    if record.borrowed is not None and record.borrowed.lent.any():
        sentences.append(
            f"For {in_words(scaling.drugs[record.borrowed.lent], 6)}, a ridge blend of a reference screen's "
            f"drugs ({record.run['reference']}) was fitted on that screen, and its effects were added to "
            "those fitted to the residuals of its held-out predictions."
        )
    sentences += _estimation(fit)
    if not fit.diagnostics().ok:
        sentences.append("The fit did not pass all of the package's checks.")
    return " ".join(sentences)


def _model(record: Record) -> str:
    spec = record.spec
    noise = f"{'multivariate ' * (len(record.scaling.drugs) > 1)}{spec.noise.replace('stud', 'Stud')} noise"
    if not spec.is_mixture:
        return f"as one regression with {noise}"
    kind = "an overlapping mixture" if spec.overlap else "a mixture"
    gates = ", whose memberships depend on the features by probit gates" * spec.gated
    clusters = count(spec.n_clusters, "cluster")
    return f"as {kind} of regressions (after Liu and Rao) with {noise} and {clusters}{gates}"


def _estimation(fit: Results) -> list[str]:
    record, run = fit.record, fit.record.run
    seed = "" if run.get("seed") is None else f" (seed {run['seed']})"
    if record.is_map:
        return [
            f"The likelihood was maximised by EM under the {record.spec.penalty.replace('_', ' ')} penalty"
            f"{seed}, which gives no uncertainty and controls no error rate."
        ]
    prior, measures = record.spec.prior_for(len(record.scaling.features)), fit.diagnostics().measures
    if any(name.endswith("marker_shares") for name in record.variables):
        prior = "a spike-and-slab prior for markers over a dense normal background"
    else:
        prior = f"the {prior.replace('markers', 'blend')} shrinkage prior".replace(
            "blend", "blended horseshoe and Laplace"
        )
    chains, draws = record.lines.shares.shape[:2]
    sentences = [
        f"The posterior under {prior} was drawn by {_ENGINES[run['engine']]}{seed}, with "
        f"{count(chains, 'chain')} of {count(draws, 'draw')}; R-hat was at most {measures['max_r_hat']:.2f}.",
        f"An effect was called if its local false sign rate was at most {CALL_ERROR_RATE / 2:.1%} and it did "
        f"not rest on one line. Intervals hold {INTERVAL:.0%} of the posterior.",
    ]
    if fit.performance()["r2"].notna().any():
        sentences.append(
            "R² is by leave-one-line-out cross-validation, approximated by importance sampling with the "
            "background integrated out."
        )
    return sentences


def _leading_features(fit: Results, drugs: pd.Index) -> pd.DataFrame:
    ranked, sides = (
        fit.signature(),
        {"sensitive": "Higher in sensitive lines", "resistant": "Higher in resistant lines"},
    )
    first = ranked[ranked["drug"].isin(drugs)].groupby(["drug", "direction"], sort=False).head(_GENES)
    names = first.groupby(["drug", "direction"])["feature"].agg(lambda each: "; ".join(map(str, each)))
    return names.unstack().reindex(index=drugs, columns=list(sides)).rename(columns=sides).reset_index()


def _headed(table: pd.DataFrame) -> pd.DataFrame | None:
    if table.empty:
        return None
    table = table.astype({name: str for name in ("drug", "reference_drug") if name in table})
    return table.round(2).rename(columns=lambda name: _HEADINGS.get(name, name[0].upper() + name[1:]))
