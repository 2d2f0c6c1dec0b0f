"""A screen's dependencies, which are the gated clusters of all its groups: in words, and as one map."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list, linkage

from bayes_fmmr.analysis.study import Study
from bayes_fmmr.report.dependencies import FEWEST_TOLD, acts, commonest_types, marks
from bayes_fmmr.report.figures.canvas import bare, colour_bar
from bayes_fmmr.report.page import new_figure
from bayes_fmmr.report.style import GREY, SHARES, label, labels

_MOST = 60  # dependencies, those with called gates first
_NAMED_SHARE = 0.02  # a cancer type with fewer of the lines has no room for its name


@dataclass(frozen=True)
class Dependency:
    group: str
    cluster: str
    drugs: pd.DataFrame  # with their directions, the strongest of each first
    gates: list[tuple[str, bool]]  # the called features, and whether more of each opens the gate
    members: np.ndarray  # (line,) probabilities
    screened: np.ndarray  # (line,)

    @property
    def act(self) -> str:
        """What its lines do, in a few words."""
        return acts(self.drugs.head(1))


def dependencies_in(study: Study, table: pd.DataFrame) -> list[Dependency]:
    """One for each row of `Analysis.dependencies`, whose cells are names joined by semicolons."""
    found = []
    for row in table.to_dict("records"):
        summary, drugs = study.groups[row["group"]], []
        for way in ("sensitive", "resistant"):
            places = {drug: f"; {row[f'{way}_to']}; ".find(f"; {drug}; ") for drug in summary.drugs}
            drugs += [(drug, way) for drug in sorted(places, key=places.__getitem__) if places[drug] >= 0]
        gates = [(gate[1:], gate[0] == "+") for gate in re.split("; (?=[+−])", row["gates"]) if gate]
        members = summary.memberships[:, int(row["cluster"]) - 1]
        moved = pd.DataFrame(drugs, columns=["drug", "direction"], dtype=object)
        found.append(Dependency(row["group"], row["cluster"], moved, gates, members, summary.screened))
    return found


def stories(study: Study, found: list[Dependency]) -> list[dict[str, Any]]:
    """Each dependency's paragraph, with its group and the names of its drugs and gates."""
    screen, told = study.screen, []
    binary = dict(zip(map(str, screen.X.columns), study.binary.tolist(), strict=True))
    for one in found:
        members = pd.Series(one.members[one.screened])
        parts = [
            f"{members.sum():,.0f} lines {acts(one.drugs, screen.drug_info)}",
            marks([(name, binary.get(name, False), opens) for name, opens in one.gates]),
            *_overlap(study, one, found),
        ]
        types = commonest_types(members, None if screen.tissues is None else screen.tissues[one.screened])
        names = {"drugs": [*map(str, one.drugs["drug"])], "gates": [name for name, _ in one.gates]}
        told.append({"group": one.group, "text": f"{'; '.join(parts)}.{types}", **names})
    return told


def _overlap(study: Study, one: Dependency, found: list[Dependency]) -> list[str]:
    """With the dependency that goes with it most, among the lines that were tested for both."""
    candidates = []
    for other in found:
        lines = one.screened & other.screened
        if other is one or other.drugs.empty or other.act == one.act or not lines.any():
            continue
        a, b = one.members[lines], other.members[lines]
        both = a @ b
        if other.group == one.group:  # one fit knows how the two go together
            summary = study.groups[one.group]
            inside = summary.patterns[:, [int(one.cluster) - 1, int(other.cluster) - 1]].all(axis=1)
            both = summary.responsibilities[lines][:, inside].sum()
        if both >= FEWEST_TOLD:
            excess = (both / len(a) - a.mean() * b.mean()) / (a.std() * b.std() or 1.0)
            candidates.append((excess, f"{both:,.0f} of them also {other.act}"))
    return [max(candidates)[1]] if candidates else []


def dependency_map(study: Study, found: list[Dependency]) -> Figure:
    """Each line's probability of each dependency, with the lines sorted by cancer type."""
    found = found[:_MOST]
    chances = np.array([each.members for each in found])
    rows = _alike_together(chances - chances.mean(axis=1, keepdims=True))
    types = sorted(study.cancer_types.items(), key=lambda item: -item[1].sum())
    rest = ~np.any([np.zeros(chances.shape[1], bool), *(mask for _, mask in types)], axis=0)
    blocks = {name: np.flatnonzero(mask) for name, mask in [*types, ("", rest)] if mask.any()}
    lines = np.concatenate([block[_alike_together(chances[:, block].T)] for block in blocks.values()])
    ax = new_figure(2.0 + 0.19 * max(len(found), 8)).add_subplot()
    image = ax.imshow(
        chances[np.ix_(rows, lines)], SHARES, vmin=0, vmax=1, aspect="auto", interpolation="none"
    )
    sizes = np.array([len(block) for block in blocks.values()])
    ends, named = np.cumsum(sizes) - 0.5, sizes >= _NAMED_SHARE * len(lines)
    ax.hlines(np.arange(1, len(found)) - 0.5, -0.5, len(lines) - 0.5, color="white", linewidth=1.5)
    places, names = list((ends - sizes / 2)[named]), list(np.array(labels(blocks, 22))[named])
    if (few := sizes[~named].sum()) >= _NAMED_SHARE * len(lines):
        places.append(ends[np.argmin(named)] - sizes[np.argmin(named)] + few / 2)
        names.append("Smaller types")
    ax.set_xticks(places, names, rotation=90, size=8)
    # Across the map, a border between types would look like a member.
    ax.set_xticks([-0.5, *ends[named]], minor=True)
    ax.set_yticks(range(len(found)), [_name(found[row]) for row in rows], size=8)
    bare(ax)
    ax.tick_params(axis="x", which="minor", length=10, color=GREY)
    colour_bar(ax, image, "Probability")
    return ax.figure  # type: ignore[return-value]


def _name(one: Dependency) -> str:
    """By its leading drug, since a list of them would be cut in the middle of a name."""
    name = f"Group {label(one.group, 20)}"
    if len(one.drugs):
        drug, direction = one.drugs.iloc[0]
        name = "resists " * (direction == "resistant") + label(drug, 24)
        name += f" and {len(one.drugs) - 1} more" * (len(one.drugs) > 1)
    return name + "".join(f" [{'+' if opens else '−'}{label(gate, 16)}]" for gate, opens in one.gates[:1])


def _alike_together(values: np.ndarray) -> np.ndarray:
    return leaves_list(linkage(values, "ward")) if len(values) > 1 else np.arange(len(values))
