"""What goes on each page of a screen's report."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bayes_fmmr.analysis import resistance
from bayes_fmmr.analysis.answers import ALL_LINES, ScreenAnswers
from bayes_fmmr.analysis.study import ERROR_RATE, called_rows
from bayes_fmmr.data.account import count, listing
from bayes_fmmr.report.chart import Chart
from bayes_fmmr.report.decisions import ENGINES, decisions
from bayes_fmmr.report.dependencies import acts, story
from bayes_fmmr.report.findings import count_clusters
from bayes_fmmr.report.fit_report import fit_context
from bayes_fmmr.report.page import render
from bayes_fmmr.report.pairs import pair_sections, predicted_section
from bayes_fmmr.report.replication import replication_context
from bayes_fmmr.report.screen import figures, views
from bayes_fmmr.report.screen.group import GroupFit
from bayes_fmmr.report.tables import model_facts
from bayes_fmmr.report.words import Words, in_words
from bayes_fmmr.results.checks.performance import describe_performance
from bayes_fmmr.results.clusters.gates import Dependency
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL
from bayes_fmmr.system.files import safe_name

INDEX = "index.html"
_RESISTED = 8
_ALTERNATIVES = 10
_NEIGHBOURS = 24
_LEADING_FIGURES = 4
_MOST_FULL_PAGES = 100  # groups: in a larger screen, one without any finding gets a short page
_HIDDEN_STANDINGS = "cancer_type group confident p_value q_value relative relative_p_value lower upper"
_UNCALLED_COLUMNS = "feature drug effect lower upper screen_lfsr"
_COMBINATION_COLUMNS = "drug partner match coverage alone combined lower upper probability supported"


class Pages:
    def __init__(self, analysis: ScreenAnswers) -> None:
        self.analysis = analysis
        self.study = analysis._study
        self.words = Words.of(self.study.screen)
        self.is_map = analysis.settings["method"] == "map"
        self.failed = {name for name, each in self.study.groups.items() if each.messages and not self.is_map}
        self.withheld = [drug for name in self.failed for drug in self.study.groups[name].drugs]
        self.tables = _without_calls(analysis.tables, self.withheld)
        self.alike_in = "memberships" if analysis.settings.get("group_by") == "fits" else "responses"
        self.similarity = getattr(analysis._similarity, self.alike_in)
        self.is_clustered = any(summary.spec.is_mixture for summary in self.study.groups.values())
        self.group_pages = {name: f"groups/{safe_name(name)}.html" for name in self.study.groups}
        self.type_pages = {name: f"cancer-types/{safe_name(name)}.html" for name in self.study.cancer_types}
        self.calls = called_rows(self.tables["markers"])
        self.indices = {
            "feature": self.study.screen.X.columns,
            "drug": self.study.responses.columns,
            "cancer_type": pd.Index(list(self.type_pages)),
            "group": pd.Index(list(self.group_pages)),
        }
        self._positions: dict[tuple[str, str], dict[Any, np.ndarray]] = {}

    @property
    def addresses(self) -> list[str]:
        """Of all that `contents` gives."""
        scripts = map(views.details_address, self.group_pages.values())
        return [*self.group_pages.values(), *scripts, *self.type_pages.values(), INDEX]

    def contents(self, replication: pd.DataFrame | None) -> Iterator[tuple[str, str]]:
        """Each file's address and text. The index comes last, so that it never links to a missing page."""
        for name, address in self.group_pages.items():
            yield address, self.short_group(name) if self._is_uneventful(name) else self.group(name)
            yield views.details_address(address), views.details(self, name)
        for name, address in self.type_pages.items():
            yield address, self.cancer_type(name)
        yield INDEX, self.index(replication)

    def rows(self, table: str, column: str, value: Any) -> pd.DataFrame:
        """Those of a table that have this value. They are looked up, as there may be thousands of pages."""
        if (table, column) not in self._positions:
            self._positions[table, column] = self.tables[table].groupby(column, sort=False).indices  # type: ignore[assignment]
        return self.tables[table].iloc[self._positions[table, column].get(value, np.arange(0))]

    def index(self, replication: pd.DataFrame | None) -> Markup:
        tables, analysis, study = self.tables, self.analysis, self.study
        sure = tables["resistance"].query("confident").sort_values("p_value", kind="stable")
        leading = self.calls[self.calls["kind"] != "tissue"].drop_duplicates("feature").head(_LEADING_FIGURES)
        runs = [summary.run for summary in study.groups.values()]
        pairs = self._pairs(ALL_LINES)
        return self._render(
            "index.html",
            title=f"Analysis of a {self.words.drug} screen",
            analysis=analysis,
            lead=describe_performance(analysis.performance()),
            tables=tables,
            n_lines=len(study.responses),
            n_features=study.screen.X.shape[1],
            engines=listing(dict.fromkeys(ENGINES[run["engine"]] for run in runs)),
            approximations=list(dict.fromkeys(filter(None, (run.get("approximation") for run in runs)))),
            calls=self.calls,
            strongest=self._strongest(),
            leading=[views.drawn_evidence(study.screen, row) for row in leading.itertuples()],
            certainty=f"{1 - CALL_ERROR_RATE:.0%}",
            data=views.search_data(self),
            networks=[figures.network(part, self.similarity) for part in figures.rings(tables["groups"])],
            dependencies=self._dependency_table(),
            dependency_map=figures.dependency_map(study, self.dependencies, self.members),
            stories=self.stories,
            groups=self._groups_overview(),
            types=self._types_overview(),
            standings={way: sure[sure["direction"] == way] for way in ("resistant", "sensitive")},
            enriched=self._enriched(tables["make_up"]),
            pairs=pair_sections(analysis, study.screen, self.withheld, pairs) if analysis._has_pairs else "",
            replication=None if replication is None else replication_context(replication),
            settings=model_facts(
                analysis.model,
                self._cluster_counts(),
                self.is_map,
                analysis.settings["clusters"] == "the model's",
            ),
            **self._combinations(tables["combinations"], 6),
        )

    def group(self, name: str) -> Markup:
        study, summary = self.study, self.study.groups[name]
        fit = GroupFit(self.analysis._load(name).record, summary, self._effects(name))
        standings = self.rows("resistance", "group", name)
        resisting = standings[(standings["direction"] == "resistant") & standings["confident"]]
        cancer_type = resisting.at[resisting["p_value"].idxmin(), "cancer_type"] if len(resisting) else None
        has_slopes = summary.has_cluster_slopes
        combinations = self.tables["combinations"]
        return self._render(
            "group.html",
            title=f"Group {name}: {listing(summary.drugs, 4)}",
            summary=summary,
            decisions=decisions(fit, in_screen=True),
            network=self._neighbourhood(name),
            cluster_maps=figures.cluster_maps(study, summary) if has_slopes else [],
            boxes=figures.cluster_boxes(study, summary) if has_slopes else [],
            enriched=self._enriched(self.rows("make_up", "group", name)).drop(columns="group"),
            group_overlaps=self.rows("overlaps", "group", name).drop(columns=["group", "stability"]),
            cancer_type=cancer_type,
            alternatives_maps=[] if cancer_type is None else self._alternatives_maps(cancer_type, name),
            **self._combinations(combinations[combinations["drug"].isin(list(summary.drugs))], 3),
            **fit_context(fit),
        )

    def short_group(self, name: str) -> Markup:
        """It needs no more than the group's summary, so the fit is not read again."""
        summary = self.study.groups[name]
        return self._render(
            "short_group.html",
            title=f"Group {name}: {listing(summary.drugs, 4)}",
            name=name,
            summary=summary,
            engine=ENGINES[summary.run["engine"]],
            lead=describe_performance(summary.performance),
            performance=summary.performance[["r2", "lower", "upper", "tissue_r2", "lines"]].reset_index(),
            uncalled=self.rows("markers", "group", name)[_UNCALLED_COLUMNS.split()],
        )

    def _is_uneventful(self, name: str) -> bool:
        summary = self.study.groups[name]
        if len(self.study.groups) <= _MOST_FULL_PAGES or summary.spec.is_mixture or summary.messages:
            return False
        return summary.credible_sets.empty and called_rows(self.rows("markers", "group", name)).empty

    def cancer_type(self, name: str) -> Markup:
        lines = self.study.cancer_types[name]
        standings = self.rows("resistance", "cancer_type", name).query("confident")
        hidden = _HIDDEN_STANDINGS.split()
        if (standings["reached"] == standings["tested"]).all():
            hidden.append("reached")
        markers = self.rows("cancer_type_biomarkers", "cancer_type", name)
        markers = markers.drop(columns=["cancer_type", "difference", "together_with"])
        if self.is_map:  # which is sure of no effect, as the page says once
            markers = markers.drop(columns=["confident", "specific"])
        combinations = self.tables["combinations"]
        if len(combinations):
            combinations = self.analysis.combinations(lines)
        pairs = Markup()
        if len(table := self._pairs(name)):
            untreated = self.analysis._measured.untreated
            pairs = predicted_section(self.analysis, lines, untreated, table, self.words, brief=True)
        return self._render(
            "cancer_type.html",
            title=name,
            n_lines=lines.sum(),
            biomarkers=markers.rename(columns={"confident": "called"}),
            enriched=self._enriched(self.rows("make_up", "cancer_type", name)).drop(columns="cancer_type"),
            alternatives_maps=self._alternatives_maps(name),
            resisted=_specific_first(resistance.resisted(standings)).drop(columns=hidden),
            alternatives=_specific_first(resistance.alternatives(standings)).drop(
                columns=[*hidden, "resistance_biomarkers"]
            ),
            pairs=pairs,
            **self._combinations(combinations, 0),
        )

    def _render(self, template: str, **context: Any) -> Markup:
        root = "" if template == INDEX else "../"

        def page(pages: dict[str, str], name: Any) -> str | None:
            return root + pages[name] if name in pages else None

        links = {
            "group": partial(page, self.group_pages),
            "cancer_type": partial(page, self.type_pages),
            "tissue": partial(page, self.type_pages),
            "drug": lambda name: root + views.view_address("drug", name),
            "feature": lambda name: root + views.view_address("feature", name),
        }
        shared = {
            "w": self.words,
            "root": root,
            "links": links,
            "is_map": self.is_map,
            "clustered": self.is_clustered,
            "has_overlaps": len(self.tables["overlaps"]) > 0,
            "alike_in": self.alike_in,
            "level": f"{INTERVAL:.0%}",
            "error_rate": f"{ERROR_RATE:.0%}",
        }
        return render(template, **(shared | context))

    @cached_property
    def dependencies(self) -> list[tuple[str, Dependency]]:
        """Each with its group; those with called gates first."""
        found = [(name, each) for name, summary in self.study.groups.items() for each in summary.dependencies]
        found = [(name, each) for name, each in found if name not in self.failed]
        return sorted(found, key=lambda pair: not pair[1].gates)

    @cached_property
    def members(self) -> np.ndarray:
        """(dependency, line): the probability of being a member."""
        groups = self.study.groups
        return np.array([groups[group].memberships[:, each.position] for group, each in self.dependencies])

    @cached_property
    def stories(self) -> list[str]:
        """For each of `dependencies`, with its overlap with the one that goes with it most."""
        if not (found := self.dependencies):
            return []
        screened = np.array([self.study.groups[group].screened for group, _ in found])
        members = screened * self.members
        centred = screened * (members - (members.sum(axis=1) / screened.sum(axis=1))[:, None])
        centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-12)
        told = []
        for place, (group, one) in enumerate(found):
            correlations = centred @ centred[place]
            correlations[place] = -1
            other, overlaps = int(correlations.argmax()), []
            # A group's own page tells the overlaps within its fit, which knows how the two go together.
            if correlations[other] > 0 and found[other][0] != group:
                overlaps.append((members[place] @ members[other], found[other][1]))
            chances = np.where(screened[place], members[place], np.nan)
            calls = called_rows(self.rows("markers", "group", group))
            told.append(story(one, chances, overlaps, calls, self.study.screen))
        return told

    def _effects(self, group: str) -> pd.DataFrame:
        """The screen's overall effects in a group, and the fit's own within its clusters; the calls first."""
        table = self.rows("markers", "group", group).assign(cluster=OVERALL)
        if self.study.groups[group].has_cluster_slopes:
            own = self.rows("biomarkers", "group", group)
            parts = [part for part in (table, own[own["cluster"] != OVERALL]) if len(part)]
            table = pd.concat(parts, ignore_index=True) if parts else table
        table = table.assign(
            called=table["confident"] | table["lfsr"].isna(), screen_lfsr=table["screen_lfsr"].round(4)
        )
        return table.sort_values("called", ascending=False, kind="stable")

    def _neighbourhood(self, name: str) -> Chart:
        """The group among the drugs that are most like it."""
        groups, own = self.tables["groups"], list(self.study.groups[name].drugs)
        nearest = self.similarity.loc[own].max().nlargest(max(_NEIGHBOURS, len(own))).index
        return figures.network(groups[groups["drug"].isin([*own, *nearest])], self.similarity, marked=name)

    def _alternatives_maps(self, cancer_type: str, group: str | None = None) -> list[Chart]:
        """The figures of a type's confident drugs, if it has any. Of the resisted ones, only `group`'s."""
        standings = self.rows("resistance", "cancer_type", cancer_type)
        standings = standings[standings["confident"]]
        if standings.empty:
            return []
        resisted = standings[standings["direction"] == "resistant"].iloc[::-1]
        resisted = resisted if group is None else resisted[resisted["group"] == group]
        others = _specific_first(standings[standings["direction"] == "sensitive"])
        drugs = pd.concat([resisted.head(_RESISTED), others.head(_ALTERNATIVES)])
        scores = self.analysis._scores.measured[drugs["drug"]][self.study.cancer_types[cancer_type]]
        markers = self.rows("cancer_type_biomarkers", "cancer_type", cancer_type)
        return figures.alternatives_maps(self.study, scores, drugs, markers)

    def _combinations(self, table: pd.DataFrame, n_drawn: int) -> dict[str, Any]:
        boxes = figures.combination_boxes(self.study, table.head(n_drawn)) if len(table) else []
        return {"combinations": table[_COMBINATION_COLUMNS.split()], "combination_boxes": boxes}

    def _pairs(self, cancer_type: str) -> pd.DataFrame:
        return self.rows("pairs", "cancer_type", cancer_type)

    @cached_property
    def _acts(self) -> dict[tuple[str, str], str]:
        return {(group, each.cluster): acts(each.drugs, self.words) for group, each in self.dependencies}

    def _enriched(self, make_up: pd.DataFrame) -> pd.DataFrame:
        """A cluster's number says nothing, so a gated one is given what its lines do."""
        table = make_up[make_up["confident"]].drop(columns=["p_value", "confident"])
        told = [
            f"are in clusters {in_words(cluster.split('+'), 6)}"
            if "+" in cluster
            else self._acts.get((group, cluster), "")
            for group, cluster in zip(table["group"], table["cluster"].astype(str), strict=True)
        ]
        table.insert(list(table.columns).index("cluster") + 1, "its_lines", told)
        return table

    def _strongest(self) -> pd.DataFrame:
        """A row for each called feature and direction. Cancer types have a section of their own."""
        calls = self.calls[self.calls["kind"] != "tissue"]
        drugs = calls.groupby(["feature", "direction"], sort=False)["drug"].agg(list)
        firsts = calls.drop_duplicates(["feature", "direction"])
        columns = ["feature", "direction", "drug", "effect", "lower", "upper"]
        return firsts[columns].assign(also_marks=[each[1:] for each in drugs])

    def _dependency_table(self) -> pd.DataFrame:
        rows = [
            {
                "group": group,
                "cluster": each.cluster,
                "lines": round(each.size),
                "they": acts(each.drugs, self.words),
                "gates": [f"{'+' if opens else '−'}{feature}" for feature, _, opens in each.gates],
            }
            for group, each in self.dependencies
        ]
        return pd.DataFrame(rows)

    def _cluster_counts(self) -> str:
        kinds = pd.Series([count_clusters(summary.spec) for summary in self.study.groups.values()])
        return "; ".join(f"{kind} in {count(n, 'group')}" for kind, n in kinds.value_counts().items())

    def _groups_overview(self) -> pd.DataFrame:
        markers = self.calls.groupby("group")["feature"].unique()
        rows = [
            {
                "group": name,
                "drugs": list(summary.drugs),
                "clusters": count_clusters(summary.spec) if self.is_clustered else "",
                "markers": list(markers.get(name, [])),
                "checks": "warnings" if summary.messages else "",
            }
            for name, summary in self.study.groups.items()
        ]
        return pd.DataFrame(rows)

    def _types_overview(self) -> pd.DataFrame:
        sure = self.tables["resistance"].query("specific")
        sure = sure.sort_values("relative", key=np.abs, ascending=False, kind="stable")
        drugs = sure.groupby(["cancer_type", "direction"])["drug"].agg(list).to_dict()
        types = self.study.cancer_types
        columns = {"cancer_type": list(types), "lines": [int(mask.sum()) for mask in types.values()]}
        for direction in ("resistant", "sensitive"):
            heading = f"{self.words.adjective(direction)} {self.words.to}"
            columns[heading] = [drugs.get((name, direction), [])[: 3 * _ALTERNATIVES] for name in types]
        return pd.DataFrame(columns)


def _without_calls(tables: dict[str, pd.DataFrame], drugs: list[Any]) -> dict[str, pd.DataFrame]:
    """The tables with nothing called for these drugs, whose fits failed a check."""
    tables = dict(tables)
    for name in ("markers", "biomarkers", "cancer_type_biomarkers", "resistance") if drugs else ():
        table = tables[name] = tables[name].copy()
        is_failed = table["drug"].isin(drugs)
        if name == "resistance":  # whose own verdicts rest on the measurements alone
            table.loc[is_failed, ["resistance_biomarkers", "sensitivity_biomarkers"]] = ""
        else:
            table.loc[is_failed, table.columns.intersection(["confident", "specific"])] = False
    return tables


def _specific_first(standings: pd.DataFrame) -> pd.DataFrame:
    return standings.sort_values("specific", ascending=False, kind="stable")
