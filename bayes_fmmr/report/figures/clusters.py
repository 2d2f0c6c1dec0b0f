"""Which lines are in which clusters, how the members respond, and what opens the gates."""

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage

from bayes_fmmr.model.specification import check_count
from bayes_fmmr.report.chart import Axis, Chart, HeatMap
from bayes_fmmr.report.dependencies import acts, gates_of
from bayes_fmmr.report.figures.effects import feature_steps
from bayes_fmmr.report.style import FAINT, GREY, INK, SHARES, WASH, colour, jitter, label, labels
from bayes_fmmr.report.words import Words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.clusters.members import LIKELY
from bayes_fmmr.results.record import evenly

_NO_CLUSTERS = "The fit has no clusters: it is one regression."
_NO_GATES = "The fit has no gated clusters."
_MOST_LINES = 400  # on each side of the co-membership map, and across the strips of memberships
_NEARLY = 0.1  # the lfsr up to which a gate's feature is drawn


def upset(fit: Results, top: int = 16) -> Chart:
    """The expected number of lines in each of the `top` combinations of clusters."""
    check_count("top", top)
    record = fit.record
    if not record.spec.is_mixture:
        return Chart.nothing(_NO_CLUSTERS)
    sizes = fit.patterns().to_numpy()[record.screened].sum(axis=0)
    order = np.argsort(-sizes, kind="stable")[:top]
    x = np.arange(len(order))
    # The matrix of dots hangs below the bars, on the same axes.
    y = -sizes.max() * 0.125 * (0.8 + np.arange(record.spec.n_clusters))
    totals = sizes @ record.spec.patterns
    names = [f"Cluster {k} ({total:,.0f})" for k, total in zip(record.clusters, totals, strict=True)]
    note = f"The {len(order)} largest of {len(sizes)} combinations" if len(order) < len(sizes) else ""
    chart = Chart(44 * len(order), 180 + 20 * len(y), Axis(note, [], limits=(-0.6, len(x) - 0.4)))
    chart.y = Axis("", names, y, (y[-1] - 0.08 * sizes.max(), 1.12 * sizes.max()))
    chart.boxes((x - 0.31, x + 0.31), (0, sizes[order]))
    members = record.spec.patterns[order] > 0
    for place, is_in in enumerate(members):
        chart.write(place, sizes[order[place]] + 0.05 * sizes.max(), f"{sizes[order[place]]:,.0f}")
        chart.curve(place, y[is_in])
    for k, is_in in enumerate(members.T):
        chart.points(x[~is_in], y[k], FAINT, size=11)
        chart.points(x[is_in], y[k], colour(k), size=11)
    return chart


def memberships(fit: Results) -> Chart:
    """Each line's probability of being in each cluster, sorted by its likeliest combination of clusters."""
    record = fit.record
    if not record.spec.is_mixture:
        return Chart.nothing(_NO_CLUSTERS)
    patterns = fit.patterns().to_numpy()[record.screened]
    order = np.lexsort([-patterns.max(axis=1), patterns.argmax(axis=1)])
    shares = patterns[order[evenly(len(order), _MOST_LINES)]] @ record.spec.patterns
    edges = np.linspace(0, len(order), len(shares) + 1).repeat(2)
    floors = -1.25 * np.arange(record.spec.n_clusters)
    title = f"{Words.of(record).lines.capitalize()}, sorted by their likeliest clusters"
    y = Axis("", [f"Cluster {name}" for name in record.clusters], floors + 0.5, (floors[-1], 1))
    chart = Chart(700, 44 * len(floors), Axis(title, limits=(0, len(order)), format="{:,.0f}"), y)
    chart.boxes((0, len(order)), (floors, floors + 1), WASH)
    for k, floor in enumerate(floors):
        chart.curve(edges, floor + np.pad(shares[:, k].repeat(2), 1), colour(k), filled=True)
    return chart


def co_membership(fit: Results) -> Chart:
    """The probability that two lines share a cluster, with like beside like."""
    if not fit.specification.is_mixture:
        return Chart.nothing(_NO_CLUSTERS)
    lines = np.flatnonzero(fit.record.screened)
    noun = Words.of(fit.record).lines
    some = lines[evenly(len(lines), _MOST_LINES)]
    together = fit.co_membership().to_numpy()[np.ix_(some, some)]
    order = leaves_list(linkage(together, "ward"))
    chart = Chart(300, 300, Axis(f"{len(some)} of {len(lines):,} {noun}", [], limits=(-0.5, len(some) - 0.5)))
    chart.y = Axis(f"The same {noun}", [], limits=(len(some) - 0.5, -0.5))
    chart.heat_map = HeatMap(together[np.ix_(order, order)], SHARES, (0, 1), "Probability")
    return chart


def tissues(fit: Results, top: int = 30) -> Chart:
    """The share of each cancer type's lines in each cluster, for the `top` largest types and the rest."""
    check_count("top", top)
    record = fit.record
    if not record.spec.is_mixture:
        return Chart.nothing(_NO_CLUSTERS)
    if record.tissues is None:
        return Chart.nothing("The screen has no tissues. Give them to read_screen, as a column or a file.")
    members = fit.memberships().to_numpy()[record.screened]
    types = record.tissues[record.screened]
    largest = pd.Index(types.value_counts().index[:top])
    codes = largest.get_indexer(types)
    masks = [np.ones(len(types), bool), *(codes == code for code in range(len(largest))), codes < 0]
    names = [f"All {Words.of(record).lines}", *labels(largest, 30), "Other or unknown"]
    rows = {f"{name} ({mask.sum():,})": mask for name, mask in zip(names, masks, strict=True) if mask.any()}
    shares = np.array([members[mask].mean(axis=0) for mask in rows.values()])
    headings = Axis.columns([f"Cluster {name}" for name in record.clusters], on_top=True)
    texts = [[f"{share:.0%}" for share in row] for row in shares]
    return Chart.of_cells(HeatMap(shares, SHARES, (0, 1), "Share"), 72, headings, list(rows), texts)


def cluster_responses(fit: Results) -> Chart:
    """Each drug's measured responses, in the lines of no cluster and in the likely members of each."""
    record, words = fit.record, Words.of(fit.record)
    if not record.spec.is_mixture:
        return Chart.nothing(_NO_CLUSTERS)
    members = fit.memberships().to_numpy() > LIKELY
    keys = [f"Cluster {name}" for name in record.clusters]
    for each in gates_of(fit)[1]:
        if each.drugs:
            keys[each.position] += f": {label(acts(each.drugs[:1], words).removeprefix('are '), 44)}"
    sets = [(key, colour(k), members[:, k]) for k, key in enumerate(keys)]
    if record.spec.gated:
        sets.insert(0, ("In none", GREY, ~members.any(axis=1)))
    drugs = record.drugs
    chart = Chart.of_rows(620, 22 * len(sets), labels(drugs, 22, 2), Axis(f"Response ({words.scale})"))
    chart.stripes = list(range(0, len(drugs), 2))
    step = 0.8 / len(sets)
    for place, (key, ink, lines) in enumerate(sets):
        for d, values in enumerate(record.responses.to_numpy()[lines].T):
            if len(values := values[~np.isnan(values)]):
                y = d - 0.4 + step * (place + 0.5)
                median = np.median(values)
                chart.points(values, y + 0.6 * step * jitter(len(values)), ink, key, size=3, opacity=0.7)
                chart.segments((median, median), (y - step / 2, y + step / 2), INK, width=2)
    return chart


def gates(fit: Results, top: int = 5) -> Chart:
    """The `top` features of each gate that are called or nearly so, for one SD or the presence of each."""
    check_count("top", top)
    if not fit.specification.gated:
        return Chart.nothing(_NO_GATES)
    table = gates_of(fit)[0]
    table = table[table["called"] | (table["lfsr"] <= _NEARLY)].groupby("cluster").head(top)
    if table.empty:
        return Chart.nothing(
            "No single feature stands out in any gate. Many slight ones may open them together."
        )
    table = table.sort_values("cluster", kind="stable")
    names = list(map("{} (cluster {})".format, labels(table["feature"], 28), table["cluster"]))
    chart = Chart.of_rows(380, 24, names, Axis("Weight in the gate (above zero opens it)", rule=0))
    steps, _ = feature_steps(fit.record, table["feature"])
    for y, row in enumerate(table.to_dict("records")):
        effect, *ends = (row[name] * steps[y] for name in ("effect", "lower", "upper"))
        chart.intervals(ends, effect, y, colour(int(row["cluster"]) - 1), size=8, hollow=not row["called"])
    return chart
