"""What goes on each page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_fmmr.analysis import resistance
from bayes_fmmr.analysis.pairs import ALL_LINES
from bayes_fmmr.analysis.report import figures
from bayes_fmmr.analysis.report.dependencies import dependencies_in, dependency_map, stories
from bayes_fmmr.analysis.report.names import search_names
from bayes_fmmr.analysis.report.network import network, rings
from bayes_fmmr.analysis.report.views import view_address, view_data
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.study import ERROR_RATE, trusted
from bayes_fmmr.data.account import listing
from bayes_fmmr.report.page import Image, drawing, embed, write_page
from bayes_fmmr.report.pairs import pair_sections
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.performance import describe_performance
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL
from bayes_fmmr.system.files import safe_name

_ROWS = 300  # of a table; the CSV files have them all
_RESISTED, _ALTERNATIVES, _NEIGHBOURS = 8, 10, 24
_COMBINATION_COLUMNS = "drug partner match coverage alone combined lower upper probability supported"


class Pages:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.study, self.tables = analysis, analysis._study, analysis.tables
        self.is_map = analysis.settings["method"] == "map"
        self.alike_in = "memberships" if analysis.settings.get("group_by") == "fits" else "responses"
        self.similarity = getattr(analysis._similarity, self.alike_in).fillna(0.0)
        self.addresses = {
            "group": {name: f"groups/{safe_name(name)}.html" for name in self.study.groups},
            "cancer_type": {name: f"cancer-types/{safe_name(name)}.html" for name in self.study.cancer_types},
            "drug": {name: view_address("drug", name) for name in self.study.group_of},
            "feature": {name: view_address("feature", name) for name in self.study.screen.X.columns},
        }
        self.names, self.other_features = search_names(analysis, self.addresses)
        self.dependencies = dependencies_in(self.study, self.tables["dependencies"])
        self.stories = stories(self.study, self.dependencies)

    def writers(self) -> dict[str, Callable[[Path], None]]:
        """By the address of the page. The index comes last, so that it never links to a missing page."""
        groups = {address: partial(self.group, name) for name, address in self.addresses["group"].items()}
        types = {at: partial(self.cancer_type, name) for name, at in self.addresses["cancer_type"].items()}
        return {**groups, **types, self.analysis.report.name: self.index}

    def index(self, path: Path) -> None:
        tables, analysis = self.tables, self.analysis
        with drawing():
            networks = [embed(network(part, self.similarity)) for part in rings(tables["groups"])]
            mapped = embed(dependency_map(self.study, self.dependencies)) if self.dependencies else None
        sure = tables["resistance"].query("confident").sort_values("p_value", kind="stable")
        self._write(
            "index.html",
            path,
            "Analysis of a drug screen",
            analysis=analysis,
            lead=describe_performance(analysis.performance()),
            tables=tables,
            n_lines=len(self.study.responses),
            n_features=self.study.screen.X.shape[1],
            calls=trusted(tables["markers"]),
            strongest=self._strongest(),
            certainty=f"{1 - CALL_ERROR_RATE:.0%}",
            data=view_data(analysis, self.addresses) | {"stories": self.stories},
            networks=networks,
            dependencies=tables["dependencies"],
            dependency_map=mapped,
            stories=self.stories,
            groups=self._groups_overview(),
            types=self._types_overview(),
            resistant=sure[sure["direction"] == "resistant"],
            sensitive=sure[sure["direction"] == "sensitive"],
            enriched=self._enriched(tables["make_up"]),
            pairs=pair_sections(analysis, self._pairs(ALL_LINES)),
            overlaps=tables["overlaps"],
            **self._combinations(tables["combinations"], 6),
        )

    def group(self, name: str, path: Path) -> None:
        study, tables, summary = self.study, self.tables, self.study.groups[name]
        drugs = list(summary.drugs)
        standings = tables["resistance"][tables["resistance"]["group"] == name]
        resisting = standings[(standings["direction"] == "resistant") & standings["confident"]]
        cancer_type = resisting.at[resisting["p_value"].idxmin(), "cancer_type"] if len(resisting) else None
        with drawing():
            cluster_map = (
                figures.cluster_map(study, summary) if summary.n_clusters > 1 and not summary.gated else None
            )
            images = {
                "network": self._neighbourhood(name),
                "cluster_map": None if cluster_map is None else embed(cluster_map),
                "boxes": embed(figures.cluster_boxes(study, summary)) if len(summary.patterns) > 1 else None,
                "alternatives_map": None
                if cancer_type is None
                else self._alternatives_map(cancer_type, name),
            }
        combinations = tables["combinations"]
        self._write(
            "group.html",
            path,
            f"Group {name}",
            summary=summary,
            lead=describe_performance(summary.performance),
            dependencies=summary.dependencies,
            dependency_map=None,
            stories=[story for story in self.stories if story["group"] == name],
            drugs=_rows_of(tables["groups"], "group", name),
            biomarkers=self._once(_rows_of(tables["biomarkers"], "group", name), summary.n_clusters),
            enriched=_rows_of(self._enriched(tables["make_up"]), "group", name),
            overlaps=_rows_of(tables["overlaps"], "group", name).drop(columns="stability"),
            cancer_type=cancer_type,
            **images,
            **self._combinations(combinations[combinations["drug"].isin(drugs)], 3),
        )

    def cancer_type(self, name: str, path: Path) -> None:
        standings = _rows_of(self.tables["resistance"], "cancer_type", name)
        standings = standings.drop(columns=["p_value", "q_value", "group", "relative", "relative_p_value"])
        markers = _rows_of(self.tables["cancer_type_biomarkers"], "cancer_type", name)
        with drawing():
            alternatives_map = self._alternatives_map(name)
        self._write(
            "cancer_type.html",
            path,
            name,
            n_lines=self.study.cancer_types[name].sum(),
            biomarkers=markers.drop(columns=["difference", "together_with"]),
            enriched=self._enriched(_rows_of(self.tables["make_up"], "cancer_type", name)),
            alternatives_map=alternatives_map,
            resisted=_specific_first(resistance.resisted(standings)).drop(columns=["lower", "upper"]),
            alternatives=_specific_first(resistance.alternatives(standings)).drop(
                columns=["lower", "upper", "resistance_biomarkers"]
            ),
            pairs=pair_sections(self.analysis, self._pairs(name), self.study.cancer_types[name]),
            overlaps=self.tables["overlaps"],
            **self._combinations(self.analysis.combinations(self.study.cancer_types[name]), 0),
        )

    def _write(self, template: str, path: Path, title: str, **context: Any) -> None:
        root = "" if template == "index.html" else "../"
        write_page(
            template,
            path,
            title=title,
            home=Path(__file__).parent / "templates",
            root=root,
            names=self.names if root else self.names + self.other_features,
            clustered=any(len(each.patterns) > 1 for each in self.study.groups.values()),
            is_map=self.is_map,
            alike_in=self.alike_in,
            level=f"{INTERVAL:.0%}",
            error_rate=f"{ERROR_RATE:.0%}",
            addresses=self.addresses,
            for_display=partial(self._for_display, root=root),
            **context,
        )

    def _for_display(
        self, table: pd.DataFrame, root: str
    ) -> tuple[pd.DataFrame, dict[str, list[str | None]]]:
        """The first rows, without empty columns and with headings in words; and the links of their cells."""
        table = table.head(_ROWS)
        table = table.loc[:, (table.notna() & (table != "")).any()]
        if self.is_map and "effect" in table:  # a MAP is sure of no effect, which the page says once
            table = table.drop(columns=["confident", "specific"], errors="ignore")
        if "feature" in table:  # a marker's verdict has one name on every page
            table = table.rename(columns={"confident": "called"})
        links = {
            column: [root + at[name] if name in at else None for name in table[column]]
            for column, at in self.addresses.items()
            if column in table
        }
        return table.rename(columns=_heading), {_heading(name): at for name, at in links.items()}

    def _neighbourhood(self, name: str) -> Image | None:
        """The group among the drugs that are most like it."""
        groups, similarity = self.tables["groups"], self.similarity
        if len(groups) == 1:
            return None
        own = list(self.study.groups[name].drugs)
        nearest = similarity.loc[own].max().nlargest(max(_NEIGHBOURS, len(own))).index
        return embed(network(groups[groups["drug"].isin([*own, *nearest])], similarity, marked=name))

    def _alternatives_map(
        self, cancer_type: str, group: str | None = None
    ) -> tuple[Image, bool, bool] | None:
        """The figure of a type's confident drugs, if any; whether it shows biomarkers, and carriers."""
        standings = _rows_of(self.tables["resistance"], "cancer_type", cancer_type).query("confident")
        if standings.empty:
            return None
        resisted = standings[standings["direction"] == "resistant"].iloc[::-1]
        resisted = resisted if group is None else resisted[resisted["group"] == group]
        others = _specific_first(standings[standings["direction"] == "sensitive"]).head(_ALTERNATIVES)
        markers = _rows_of(self.tables["cancer_type_biomarkers"], "cancer_type", cancer_type)
        lines, drugs = self.study.cancer_types[cancer_type], pd.concat([resisted.head(_RESISTED), others])
        figure = figures.alternatives_map(self.study, self.analysis._scores, lines, drugs, markers)
        return embed(figure), len(figure.axes) > 1, bool(figure.axes[-1].texts)

    def _combinations(self, table: pd.DataFrame, n_drawn: int) -> dict[str, Any]:
        with drawing():
            drawn = table.head(n_drawn)
            boxes = embed(figures.combination_boxes(self.study, drawn)) if len(drawn) else None
        return {"combinations": table[_COMBINATION_COLUMNS.split()], "combination_boxes": boxes}

    def _pairs(self, cancer_type: str) -> pd.DataFrame:
        return _rows_of(self.analysis._best_pairs, "cancer_type", cancer_type)

    def _enriched(self, make_up: pd.DataFrame) -> pd.DataFrame:
        """A cluster's number says nothing, so a gated one is given what its lines do."""
        table = make_up[make_up["confident"]].drop(columns=["p_value", "confident"])
        acts = {(each.group, each.cluster): each.act for each in self.dependencies}
        told = [acts.get(key, "") for key in zip(table["group"], table["cluster"], strict=True)]
        table.insert(list(table.columns).index("cluster") + 1, "its_lines", told)
        return table

    def _once(self, biomarkers: pd.DataFrame, n_clusters: int) -> pd.DataFrame:
        """One cluster's effects are the overall ones."""
        if n_clusters > 1:
            return biomarkers
        return biomarkers[biomarkers["cluster"] == OVERALL].drop(columns="cluster")

    def _strongest(self) -> pd.DataFrame:
        """A row for each called feature and direction. Cancer types have a section of their own."""
        calls = trusted(self.tables["markers"]).query("kind != 'tissue'")
        rows = [
            (
                feature,
                direction,
                part["drug"].iloc[0],
                part["slope"].iloc[0],
                listing(part["drug"].iloc[1:], 4),
            )
            for (feature, direction), part in calls.groupby(["feature", "direction"], sort=False)
        ]
        return pd.DataFrame(rows, columns=["feature", "direction", "drug", "slope", "also_marks"])

    def _groups_overview(self) -> pd.DataFrame:
        table = self.tables["fits"][["group", "drugs", "clusters", "gated", "clusters_by", "stability"]]
        if not table["gated"].any():
            table = table.drop(columns="gated") if table["clusters"].max() > 1 else table[["group", "drugs"]]
        overall = trusted(self.tables["markers"])
        warnings = [len(summary.messages) for summary in self.study.groups.values()]
        return table.assign(markers=_first(overall, "group", "feature", table["group"]), warnings=warnings)

    def _types_overview(self) -> pd.DataFrame:
        names, standings = list(self.study.cancer_types), self.tables["resistance"]
        sure = standings[standings["specific"]].sort_values("relative", ascending=True, kind="stable")
        return pd.DataFrame(
            {
                "cancer_type": names,
                "lines": [int(mask.sum()) for mask in self.study.cancer_types.values()],
                "resists": _first(resistance.resisted(sure), "cancer_type", "drug", names),
                "alternatives": _first(resistance.alternatives(sure), "cancer_type", "drug", names),
            }
        )


def _heading(column: str) -> str:
    words = column.replace("_", " ")
    return words if words.endswith(("lfsr", " value")) else words[:1].upper() + words[1:]


def _specific_first(standings: pd.DataFrame) -> pd.DataFrame:
    return standings.sort_values("specific", ascending=False, kind="stable")


def _rows_of(table: pd.DataFrame, column: str, value: str) -> pd.DataFrame:
    return table[table[column] == value].drop(columns=column)


def _first(table: pd.DataFrame, by: str, column: str, names: Any) -> list[str]:
    return [listing(table.loc[table[by] == name, column].unique(), 3) for name in names]
