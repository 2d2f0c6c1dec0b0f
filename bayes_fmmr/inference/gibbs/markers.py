"""The regression under the marker prior: which features are markers, and of which drugs."""

import numpy as np

from bayes_fmmr.inference.gibbs.background import integrate_background, update_background, update_level_scale
from bayes_fmmr.inference.gibbs.odds import (
    COLUMN,
    LAYER,
    SIZE,
    Marker,
    add_marker,
    count_drugs,
    log_odds,
    new_marker,
    place_marker,
    prior_odds,
    remove_marker,
    simple_log_odds,
)
from bayes_fmmr.inference.gibbs.regression import (
    Regression,
    add_effects,
    find_rows,
    plain_regression,
    propose_place,
    update_block,
)
from bayes_fmmr.inference.gibbs.state import LEVEL_SCALES, Fixed, State
from bayes_fmmr.inference.gibbs.variates import accept, draw_category, random_index
from bayes_fmmr.model.linalg import dot, invert, normalise
from bayes_fmmr.model.marker_prior import MARKER_SIZES, NO_LAYER, MarkerPrior
from bayes_fmmr.system.compiled import kernel, kernel_in_place

_PLACES = 5  # offered to a marker in a sweep
_MOST_MOVED = 25  # markers that are moved, or drawn jointly, in a sweep


@kernel
def update_regression(fixed: Fixed, prior: MarkerPrior, state: State) -> None:
    """Update the clusters given the background, and then what holds for all lines with it integrated out."""
    n_layers = len(state.scales)
    start = 0 if fixed.free[0, -1] else 1
    regression = plain_regression(fixed, state)
    marker = new_marker(len(state.residuals))
    chances = np.empty((len(state.residuals) + 1) * len(MARKER_SIZES))
    if n_layers > 1 and prior.common != 1 and fixed.free[1, -1]:
        for k in range(1, n_layers):
            _offer_markers(fixed, prior, state, regression, k, marker, chances)
        _refine_markers(fixed, prior, state, regression, start, n_layers)
    rotated = integrate_background(fixed, state, regression)
    if prior.common != NO_LAYER:
        regression = rotated
        _offer_markers(fixed, prior, state, regression, prior.common, marker, chances)
        _refine_markers(fixed, prior, state, regression, start, prior.common + 1)
    for grouping in range(len(state.scalars) - LEVEL_SCALES):
        update_level_scale(prior, state, regression, grouping)
    _update_shares(fixed, prior, state)
    update_background(fixed, state, rotated)


@kernel_in_place
def _offer_markers(
    fixed: Fixed,
    prior: MarkerPrior,
    state: State,
    regression: Regression,
    k: int,
    marker: Marker,
    chances: np.ndarray,
) -> None:
    """Offer layer k's features, at their rates, to become markers of one drug or all, and those to leave."""
    q = len(marker.drugs)
    for j in range(fixed.first_feature, len(fixed.design)):
        present = state.scales[k, j, 0] > 0.0
        rate = state.rates[k, j]
        if not present and np.random.random() >= rate:
            continue
        if present and 1 < count_drugs(state.coefficients[k, j]) < q:
            state.inclusion[k, j] += 1.0
            continue
        if present:
            remove_marker(prior, state, regression, marker, k, j)
        else:
            place_marker(regression, marker, k, j)
        odds = np.exp(simple_log_odds(prior, state, regression, marker, chances))
        state.inclusion[k, j] += (1.0 - 1.0 / (1.0 + odds)) / (1.0 if present else rate)
        if np.random.random() * odds > rate if present else np.random.random() * rate < odds:
            which, marker.place[SIZE] = divmod(draw_category(chances), len(MARKER_SIZES))
            for d in range(q):
                marker.drugs[d] = which in (d, q)
            add_marker(prior, state, regression, marker)


@kernel
def _refine_markers(
    fixed: Fixed, prior: MarkerPrior, state: State, regression: Regression, start: int, end: int
) -> None:
    """Move markers of the layers `start` to `end`, and then draw their effects jointly."""
    rows = find_rows(state.scales, 0.0, start, end)[:_MOST_MOVED]
    if start == 0 and end > 2:
        for r in range(len(rows)):
            rows[r, 0] = _trade_layers(prior, state, regression, rows[r, 0], rows[r, 1])
    q = len(regression.ratios)
    move_markers(prior, state, regression, rows, start, end, new_marker(q), new_marker(q))
    update_block(fixed, state, regression, end, rows)


@kernel
def _trade_layers(prior: MarkerPrior, state: State, regression: Regression, k: int, j: int) -> int:
    """Pass a marker between a cluster and the shared term, while the other clusters make up for it.

    Slopes b and -b in two clusters are also a shared b and -2b in one, as long as few lines are in both.
    Returns the marker's layer.
    """
    B, scales = state.coefficients, state.scales
    n_clusters = len(B) - 1
    m = 0 if k else 1 + random_index(n_clusters)
    effects = B[k, j].copy()
    for c in range(len(B)):  # every layer but m must have a marker of the same drugs
        for d in range(len(effects)):
            if (B[c, j, d] != 0.0) != (effects[d] != 0.0 and c != m):
                return k
    covariance = regression.effect_covariance.copy()
    for d in range(len(effects)):
        if effects[d] == 0.0:
            covariance[d] = covariance[:, d] = 0.0
            covariance[d, d] = 1.0
    precision = invert(covariance)[0]
    count = count_drugs(effects)
    gain = np.log(prior_odds(prior, state, m, j, count) / prior_odds(prior, state, k, j, count))
    gain += np.log(n_clusters) * (-1.0 if k else 1.0)
    residuals = regression.residuals.ravel()
    for _ in range(2):  # the second undoes the first
        gain += 0.5 * dot(residuals, residuals)
        for c in range(len(B)):
            factor = 1.0 if c == m else -1.0 if c == k or not m else 1.0
            if c not in (k, m):
                slope = precision @ effects / scales[c, j, 0] ** 2
                gain -= factor * dot(slope, B[c, j]) + 0.5 * dot(slope, effects)
            add_effects(regression, state, c, j, factor, effects)
        scales[m, j, 0], scales[k, j, 0] = scales[k, j, 0], 0.0
        k, m = m, k
        if accept(gain - 0.5 * dot(residuals, residuals)):
            break
    return k


@kernel_in_place
def move_markers(
    prior: MarkerPrior,
    state: State,
    regression: Regression,
    rows: np.ndarray,
    start: int,
    end: int,
    current: Marker,
    proposal: Marker,
) -> None:
    """Offer each of the markers at `rows` other places, another size, and drugs to gain or lose."""
    q = len(current.drugs)
    for r in range(len(rows)):
        remove_marker(prior, state, regression, current, rows[r, 0], rows[r, 1])
        level = log_odds(prior, state, regression, current)
        for attempt in range(_PLACES + 1 + (2 * q if q > 1 else 0)):
            _copy_marker(proposal, current)
            balance = 0.0
            if attempt < _PLACES:
                m, h, balance = propose_place(state, rows[r, 0], rows[r, 1], start, end)
                if (m, h) == (rows[r, 0], rows[r, 1]) or state.scales[m, h, 0] > 0.0:
                    continue
                place_marker(regression, proposal, m, h)
            elif attempt == _PLACES:
                proposal.place[SIZE] += 2 * random_index(2) - 1
                if not 0 <= proposal.place[SIZE] < len(MARKER_SIZES):
                    continue
            else:  # two at once let it pass from one drug to another, or gain a pair that goes together
                toggled = (random_index(q), random_index(2 * q))
                for d in range(q):
                    proposal.drugs[d] ^= d in toggled
            proposed = log_odds(prior, state, regression, proposal)
            if accept(proposed - level + balance):
                _copy_marker(current, proposal)
                level = proposed
                rows[r, 0], rows[r, 1] = current.place[LAYER], current.place[COLUMN]
        add_marker(prior, state, regression, current)


@kernel_in_place
def _copy_marker(target: Marker, source: Marker) -> None:
    for part in range(len(source.place)):
        target.place[part] = source.place[part]
    for d in range(len(source.drugs)):
        target.drugs[d] = source.drugs[d]
        target.scores[d] = source.scores[d]
        target.information[d] = source.information[d]


@kernel
def _update_shares(fixed: Fixed, prior: MarkerPrior, state: State) -> None:
    """Each source's share of markers, and the chance of each breadth.

    They are conjugate, given which other features only their discounts kept from being markers.
    """
    shares, sources, discounts = state.shares, prior.sources, prior.discounts
    counts = np.zeros((2, shares.shape[1], 2))
    by_breadth = np.zeros(len(state.sharing))
    for k in range(len(state.scales)):
        kind = int(k != prior.common)
        for j in range(fixed.first_feature, len(sources) if fixed.free[k, -1] else 0):
            counted = state.scales[k, j, 0] > 0.0
            if counted:
                by_breadth[prior.breadth_of[count_drugs(state.coefficients[k, j])]] += 1.0
            elif discounts[j] < 1.0:
                share = shares[kind, sources[j]]
                counted = np.random.random() * (1.0 - share * discounts[j]) < share * (1.0 - discounts[j])
            counts[kind, sources[j], int(counted)] += 1.0
    for kind in range(2):
        for source in range(shares.shape[1]):
            markers = np.random.standard_gamma(1.0 + counts[kind, source, 1])
            others = np.random.standard_gamma(prior.rarity[kind, source] + counts[kind, source, 0])
            shares[kind, source] = markers / (markers + others)
    for breadth in range(len(by_breadth)):
        state.sharing[breadth] = np.random.standard_gamma(1.0 + by_breadth[breadth])
    normalise(state.sharing)
