"""The parts of a fit's report that say how well it predicts and from what, and the paragraph of methods."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.errors import InputError, InputWarning
from bayes_fmmr.report.findings import count_clusters, leading_effects
from bayes_fmmr.report.words import Words, in_words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.performance import predicts
from bayes_fmmr.results.effects import at_mean, effect_draws, standard_effect
from bayes_fmmr.results.predictions.rule import SelectionRule
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL

_GENES = 8
_LEAST_BACKGROUND = 0.1  # the share of a prediction from which its signature is listed
_SHARES = {part: f"from_{part}" for part in ("tissue", "markers", "background", "covariates")}
ENGINES = {
    "ep": "expectation propagation",
    "gibbs": "Gibbs sampling",
    "nuts": "the No-U-Turn sampler",
    "em": "penalised EM",
    "external": "the user's own sampler",
}


def decisions(fit: Results, in_screen: bool = False) -> dict[str, Any]:
    """What the section on prediction needs. A table is None if there is nothing to show.

    A fit `in_screen` has the screen's calls, and makes no selection rule.
    """
    table, borrowed = fit.performance(), fit.record.borrowed
    is_predicted = predicts(table) & fit.diagnostics().ok
    # Where called markers do nearly all the predicting, the features after them are noise.
    is_diffuse = (table["background"] >= _LEAST_BACKGROUND) | ~table.index.isin(leading_effects(fit)["drug"])
    diffuse = table.index[is_predicted & is_diffuse]
    best = table.loc[is_predicted, "r2"].idxmax() if is_predicted.any() else None
    return {
        "lead": fit._lead(),
        "performance": table.dropna(subset="r2").round(2).rename(columns=_SHARES).reset_index(),
        "signature": _leading_features(fit, diffuse) if len(diffuse) else None,
        "best_predicted": best,
        "rule": _rule(fit, best) if best is not None and not in_screen else None,
        "nearest": None if borrowed is None else borrowed.nearest.round(2),
        "methods": methods(fit, in_screen),
    }


def _rule(fit: Results, drug: Any) -> SelectionRule | None:
    """None if the fit cannot make one, as when it is compact or nearly all responses are censored."""
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return fit.selection_rule(drug)
    except InputError:
        return None


def methods(fit: Results, in_screen: bool = False) -> str:
    """A paragraph for a paper, of what was done to make this fit."""
    record, scaling = fit.record, fit.record.scaling
    words = Words.of(record)
    perturbations = in_words(scaling.drugs, 6)
    if words.drug == "gene":
        perturbations = f"the loss of {perturbations}"
    sentences = [
        f"Responses of {count(record.screened.sum(), words.point)} to {perturbations} "
        f"({record.responses.count().sum():,} values) were regressed on {count(scaling.features, 'feature')} "
        f"with bayes-fmmr {record.versions['bayes-fmmr']}, {_model(record)}."
    ]
    if words.is_logged:
        sentences.append("The responses were the natural logarithms of the measurements.")
    adjusted = [] if scaling.types is None else [count(scaling.type_positions, "cancer type")]
    adjusted += [str(name) for name in scaling.columns[scaling.other_covariates]]
    adjustment = f"adjusted for {in_words(adjusted, 6)}" if adjusted else "not adjusted for tissue"
    sentences.append(f"Effects were {adjustment}.")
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
    sentences += _estimation(fit, in_screen)
    if not fit.diagnostics().ok:
        sentences.append("The fit did not pass all of the package's checks.")
    return " ".join(sentences)


def _model(record: Record) -> str:
    spec = record.spec
    noise = f"{spec.noise.replace('stud', 'Stud')} noise"
    if len(record.drugs) > 1:
        noise = f"multivariate {noise}"
    if not spec.is_mixture:
        return f"as one regression with {noise}"
    kind = "an overlapping mixture" if spec.overlap else "a mixture"
    gates = ", whose memberships depend on the features by probit gates" if spec.gated else ""
    return f"as {kind} of regressions (after Liu and Rao) with {noise} and {count_clusters(spec)}{gates}"


def _estimation(fit: Results, in_screen: bool) -> list[str]:
    record, run = fit.record, fit.record.run
    seed = "" if run.get("seed") is None else f" (seed {run['seed']})"
    if record.is_map:
        return [
            f"The likelihood was maximised by EM under the {record.spec.penalty.replace('_', ' ')} penalty"
            f"{seed}, which gives no uncertainty and controls no error rate."
        ]
    name = record.spec.prior_for(len(record.features))
    name = "blended horseshoe and Laplace" if name == "blend" else name
    prior = f"the {name} shrinkage prior"
    if record.marks is not None or any(name.endswith("marker_shares") for name in record.variables):
        prior = "a spike-and-slab prior for markers over a dense normal background"
    chains, draws = record.lines.shares.shape[:2]
    extent = count(chains * draws, "draw")
    if run["engine"] != "ep":
        r_hat = fit.diagnostics().measures["max_r_hat"]
        extent = f"{count(chains, 'chain')} of {count(draws, 'draw')}; R-hat was at most {r_hat:.2f}"
    limit = f"{CALL_ERROR_RATE / 2:.1%}"
    if in_screen:
        limit = f"{CALL_ERROR_RATE:.0%}, after allowing for all of the screen's tests"
    sentences = [
        f"The posterior under {prior} was drawn by {ENGINES[run['engine']]}{seed}, with {extent}.",
        *filter(None, [run.get("approximation")]),
        f"An effect was called if its local false sign rate was at most {limit}. "
        f"Intervals hold {INTERVAL:.0%} of the posterior.",
    ]
    if fit.performance()["r2"].notna().any():
        sentences.append(
            "R² is by leave-one-line-out cross-validation, approximated by importance sampling with the "
            "background integrated out."
        )
    return sentences


def _leading_features(fit: Results, drugs: pd.Index) -> pd.DataFrame:
    """For each drug, the first features in each direction. A set of collinear ones counts once."""
    record, words = fit.record, Words.of(fit.record)
    leaders = np.unique(record.collinear.leader)
    means = effect_draws(at_mean(record), leaders, joint=True)[0, 0] / standard_effect(record)[leaders]
    sensitivity = means[:, record.drugs.get_indexer(drugs)] * (1 if words.high_is_sensitive else -1)
    table = pd.DataFrame({"drug": drugs})
    for direction, sign in (("sensitive", 1), ("resistant", -1)):
        firsts = [
            leaders[np.argsort(-column)[: min(_GENES, np.sum(column > 0))]] for column in sign * sensitivity.T
        ]
        heading = f"Higher in {words.adjective(direction)} {words.lines}"
        table[heading] = ["; ".join(map(str, record.features[each])) for each in firsts]
    return table
