"""The answers to the three questions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, permutation_test
from sklearn.metrics import adjusted_rand_score

import bayes_fmmr as bf
from bayes_fmmr.model.patterns import pattern_order
from benchmarks.screen_answers import confident_claims, planted_ranks
from benchmarks.screen_simulation import LINKED, simulate_screen


@pytest.fixture(scope="module")
def analysis(planted):
    """The MAP, in which every group has the paper's three clusters, as the planted answers do."""
    return bf.analyze(planted.screen, method="map", cores=1)


def test_the_planted_groups_and_answers_are_found(analysis, planted):
    found = analysis.groups.set_index("drug")["group"]
    assert adjusted_rand_score(planted.groups[found.index], found) == 1
    assert max(planted_ranks(analysis, planted).values()) <= 3


def test_the_papers_procedure_finds_the_planted_groups_too(planted):
    result = bf.analyze(planted.screen, group_by="fits", method="map", cores=1)
    found = result.groups.set_index("drug")["group"]
    assert adjusted_rand_score(planted.groups[found.index], found) == 1
    assert result.n_fitted > len(found)


def test_a_map_is_sure_of_no_biomarker_and_supports_no_combination(analysis):
    markers, pairs = analysis.biomarkers(LINKED), analysis.combinations()
    assert len(markers) and markers["lower"].isna().all() and not markers["confident"].any()
    assert len(pairs) and not pairs["supported"].any()
    assert pairs["status"].str.contains("hypothesis").all()


def test_nothing_is_confident_when_nothing_is_planted():
    screen = simulate_screen(200, 30, (2, 2, 2), planted=False).screen
    assert not any(confident_claims(bf.analyze(screen, min_tested=0, cores=1)).values())


def test_the_biomarkers_of_some_lines_are_the_mean_of_their_own_effects(analysis, planted):
    lines = (planted.screen.tissues == LINKED).to_numpy() & (np.arange(len(planted.screen.Y)) > 50)
    row = analysis.biomarkers(lines).iloc[0]
    assert not analysis.biomarkers(lines)["specific"].any()
    own = analysis.fit(row["drug"]).line_effects([row["feature"]]).sel(drug=row["drug"]).to_numpy()
    assert row["effect"] == pytest.approx(own[lines].mean(), rel=1e-5)
    assert row["difference"] == pytest.approx(own[lines].mean() - own[~lines].mean(), rel=1e-5)


def test_enrichment_is_the_types_share_of_a_cluster_over_its_share_of_the_screen(analysis, planted):
    row = analysis.make_up(LINKED).query("cluster.str.len() == 1").iloc[0]
    fit = analysis.fit(row["group"])
    seen = fit.record.screened
    inside, typed = fit.memberships()[row["cluster"]][seen], planted.screen.tissues[seen] == LINKED
    assert row["confident"]
    assert row["enrichment"] == pytest.approx(inside[typed].mean() / inside.mean())


def test_the_test_of_resistance_agrees_with_permutation(analysis, planted):
    row = analysis.resistance("lung").iloc[0]
    ranks = planted.screen.Y[row["drug"]].dropna().rank()
    scores, lung = norm.ppf(ranks / (len(ranks) + 1)), planted.screen.tissues[ranks.index] == "lung"
    exact = permutation_test((scores[lung], scores[~lung]), lambda a, _, axis: a.mean(axis), rng=0)
    assert row["p_value"] == pytest.approx(exact.pvalue, abs=0.02)


def test_the_predicted_combination_follows_from_the_two_fits(analysis, planted):
    row, (X, Y) = analysis.combinations().iloc[0], (planted.screen.X, planted.screen.Y)

    def in_cluster(drug, cluster):
        fit = analysis.fit(drug)
        B = fit.coefficients().sel(cluster=cluster, drug=drug).to_numpy()
        scaling, types = fit.record.scaling, fit.record.scaling.type_positions
        levels = fit.record.pooled("covariate_effects")[0, types] * scaling.effect_units[types]
        of_type = scaling.types.members(planted.screen.tissues) @ levels[:, scaling.drugs.get_loc(drug)]
        return fit.intercepts().at[cluster, drug] + X.to_numpy() @ B + of_type

    fit = analysis.fit(row["drug"])
    weights = fit.patterns()[row["resistant_cluster"]] * fit.record.screened
    alone, other = in_cluster(row["drug"], row["resistant_cluster"]), Y[row["partner"]]
    added = (in_cluster(row["partner"], row["partner_cluster"]) - other.mean()) / other.std()
    combined = np.average(alone + added * Y[row["drug"]].std(), weights=weights)
    assert row["combined"] == pytest.approx(combined, abs=1e-4)
    assert row["lower"] < row["combined"] < row["alone"]


def test_answers_do_not_depend_on_the_numbers_of_the_clusters(analysis):
    order = np.array([2, 0, 1])

    def renumbered(summary):
        layers = [0, *(1 + order)]
        drugs = {
            drug: replace(
                fit, effects=fit.effects[:, layers], layers=fit.layers[:, layers], terms=fit.terms[layers]
            )
            for drug, fit in summary.drugs.items()
        }
        places = pattern_order(summary.patterns, order)
        moved, weights = summary.responsibilities[:, places], summary.pattern_weights[places]
        return replace(summary, drugs=drugs, responsibilities=moved, untilted=moved, pattern_weights=weights)

    other = replace(analysis, _summaries={name: renumbered(s) for name, s in analysis._summaries.items()})
    for question in ("biomarkers", "resistance", "alternatives", "combinations"):
        first, second = (
            getattr(each, question)(LINKED).filter(regex="(?<!cluster)$") for each in (analysis, other)
        )
        pd.testing.assert_frame_equal(first, second)


def test_answers_do_not_depend_on_the_drugs_units_or_direction(analysis, planted):
    screen, units = planted.screen, np.linspace(0.1, 30, planted.screen.Y.shape[1])
    turned = replace(screen, Y=units**2 - units * screen.Y, high_is_sensitive=True)
    other = bf.analyze(turned, method="map", groups=analysis.groups, cores=1)
    for question in ("resistance", "alternatives"):
        first, second = (getattr(each, question)(LINKED).iloc[0] for each in (analysis, other))
        assert first["drug"] == second["drug"]
        assert first["p_value"] == pytest.approx(second["p_value"])
    assert max(planted_ranks(other, planted).values()) <= 3


def test_lines_may_be_a_type_labels_or_a_mask(analysis, planted):
    mask = planted.screen.tissues == LINKED
    for same in ("Soft tissue", mask, mask[::-1], mask.to_numpy(), mask.index[mask]):
        pd.testing.assert_frame_equal(analysis.alternatives(same), analysis.alternatives(LINKED))


def test_an_untested_line_is_answered_by_the_fit_without_confidence(analysis, planted):
    line = planted.screen.Y[planted.resisted].isna().idxmax()
    both = pd.concat([analysis.resistance(line), analysis.alternatives(line)]).set_index("drug")
    row, responses = both.loc[planted.resisted], planted.screen.Y
    fit = analysis.fit(planted.resisted)
    predicted = fit.predict(planted.screen.X, responses[fit.noise_covariance().index]).at[
        line, planted.resisted
    ]
    assert row["percentile"] == pytest.approx(
        100 * (responses[planted.resisted].dropna() < predicted).mean(), abs=1
    )
    assert row["tested"] == 0 and not row["confident"]


def test_a_type_that_is_sensitive_to_everything_has_only_its_own_drug_as_specific():
    rng, blood = np.random.default_rng(0), np.arange(400) < 80
    Y = pd.DataFrame(rng.normal(size=(400, 20)) + rng.normal(size=(400, 1)) - 1.5 * blood[:, None])
    Y.loc[blood, 7] -= 1.5
    tissues = pd.Series(np.where(blood, "blood", "solid"))
    screen = bf.Screen(pd.DataFrame(rng.normal(size=(400, 2))), Y, tissues=tissues)
    table = bf.analyze(screen, model=bf.FMMR(1), groups=[Y.columns], cores=1).alternatives("blood")
    assert table["confident"].sum() == 20 and table.query("specific")["drug"].tolist() == [7]
    assert table["general_percentile"].between(15, 30).all()


def test_alternatives_to_one_drug_are_for_the_lines_that_resist_it(analysis, planted):
    responses = planted.screen.Y[planted.resisted]
    lines = (planted.screen.tissues == LINKED) & (responses > responses.median())
    table = analysis.alternatives(LINKED, instead_of=planted.resisted)
    pd.testing.assert_frame_equal(table, analysis.alternatives(lines))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda a: a.alternatives("lungs"), "Did you mean 'lung'"),
        (lambda a: a.alternatives([]), "No line was chosen"),
        (lambda a: a.alternatives([True, False]), "mask has 2 values"),
        (lambda a: a.resistance(a.cancer_types), "beside the others"),
        (lambda a: a.make_up("line_1"), "takes cancer types"),
        (lambda a: a.combinations(drug="aspirin"), "no drug 'aspirin'"),
    ],
)
def test_a_bad_question_is_explained(analysis, ask, message):
    with pytest.raises(bf.InputError, match=message):
        ask(analysis)


@pytest.mark.slow
def test_posteriors_are_sure_of_what_was_planted(planted):
    model, arguments = bf.FMMR(3, weights_by="tissue"), {"draws": 125, "thin": 2, "chains": 2}
    result = bf.analyze(
        planted.screen,
        model=model,
        method="posterior",
        groups=planted.groups,
        fit_arguments=arguments,
        cores=1,
    )
    assert max(planted_ranks(result, planted).values()) <= 3
    marker = result.biomarkers(LINKED).set_index(["drug", "feature"]).loc[planted.resisted, planted.biomarker]
    assert (
        marker["confident"]
        and marker["specific"]
        and 0 < marker["lower"] < marker["effect"] < marker["upper"]
    )
    assert result.combinations().set_index(["drug", "partner"]).at[planted.combination, "supported"]
    assert set(result.make_up().query("confident")["cancer_type"]) == {LINKED}
