"""Predicted pairs against measured ones, and the error rates of synergy and resistance.

uv run python -m benchmarks.combinations [xenografts] [v17] [planted] [--fresh]
"""

import sys
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.data.terms import described_lines
from bayes_fmmr.statistics.kinds import is_binary
from benchmarks.keeping import Results
from benchmarks.screen_data import KEPT, data, genome, some_lines

RUNS, GENES, FEWEST_MODELS = 20, 1000, 15
EXPECTED = [("1373", "BRAF_mut"), ("1372", "KRAS_mut"), ("1047", "not TP53_mut")]


def analyse(screen: bf.Screen, name: str, **arguments: Any) -> Any:
    return bf.analyze(screen, KEPT / name, method="posterior", cores=1, **arguments)


def with_error(values: Any) -> list[float]:
    return [np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))]


def xenograft_screen() -> bf.Screen:
    """Models without features stay, with each feature's mean."""
    mice = pd.read_csv(data("pdxe", "response.csv.gz"))
    mice["volume"] = np.log(mice["BestAvgResponse"] / 100 + 1.05)
    Y = mice.pivot_table("volume", "model", "treatment")
    X = pd.read_csv(data("pdxe", "features_binary.csv.gz"), index_col=0)
    tissues = mice.groupby("model")[["tissue"]].first()
    return bf.read_screen(
        Y, X.loc[:, X.sum() >= 10].reindex(Y.index), tissues=tissues, high_is_sensitive=False
    )


def xenografts(fitted: str) -> dict[str, Any]:
    """The single arms are `fitted` by "an analysis", in "one fit", or as "each pair alone"."""
    screen = xenograft_screen()
    Y, singles = screen.Y, screen.select([name for name in screen.Y if " + " not in name])
    if fitted == "an analysis":
        source = analyse(singles, "pdxe", min_tested=0)
    else:
        source = bf.FMMR(1).sample(singles, cores=1)
    table, rows, held = source.measured_pairs(screen, "untreated"), [], []
    table = table[table["lines"] >= FEWEST_MODELS]
    for name, a, b in table[["combination", "drug", "partner"]].to_numpy():
        mice = Y.dropna(subset=[name, a, b])
        if fitted == "each pair alone":
            source = bf.FMMR(1).sample(screen.select([a, b, "untreated"]), cores=1)
        by_line, measured = source.predict_pair(a, b, untreated="untreated").loc[mice.index], mice[name]
        each = by_line[["drug_alone", "partner_alone"]]
        rules = {
            "added": by_line["combined"],
            "independent": each.min(axis=1),
            "better_single": each[each.mean().idxmin()],
            "measurements_added": mice[a] + mice[b] - mice["untreated"].fillna(mice["untreated"].mean()),
            "measurements_added_one_level": mice[a] + mice[b] - mice["untreated"].mean(),
        }
        rows += [(rule, x.mean(), measured.mean(), x.corr(measured, "spearman")) for rule, x in rules.items()]
        row = source.pairs(mice.index, "untreated", drug=a).set_index("partner").loc[b]
        inside = measured.between(by_line["lower"], by_line["upper"])
        held.append(
            [row["combined_lower"] <= measured.mean() <= row["combined_upper"], inside.sum(), len(mice)]
        )
    scores = pd.DataFrame(rows, columns=["rule", "predicted", "measured", "spearman"])
    ours, (means, inside, mice) = scores.query("rule == 'added'")["spearman"].to_numpy(), np.sum(held, axis=0)
    return {
        "combinations": len(table),
        "means_held": means,
        "mice_held": inside / mice,
        "verdicts": table["verdict"].value_counts().to_dict(),
    } | {
        str(rule): {
            "r": part["predicted"].corr(part["measured"]),
            "rmse": np.sqrt(np.mean((part["predicted"] - part["measured"]) ** 2)),
            "bias": np.mean(part["predicted"] - part["measured"]),
            "spearman": with_error(part["spearman"]),
            "behind_added": with_error(ours - part["spearman"]),
        }
        for rule, part in scores.groupby("rule", sort=False)
    }


@cache
def v17() -> bf.Screen:
    """With its 0/1 features and the most variable genes."""
    screen = genome()
    binary = is_binary(screen.X.to_numpy())
    genes = screen.X.loc[:, ~binary].var().nlargest(GENES).index
    return replace(screen, X=screen.X.loc[:, binary | screen.X.columns.isin(genes)])


@cache
def v17_analysis() -> Any:
    return analyse(v17(), "v17-pairs")


def ctrp() -> dict[str, Any]:
    """A drug with two IDs gives two predictions, which are averaged."""
    analysis, rows = v17_analysis(), []
    Y = analysis._study.responses
    scores = ((Y - Y.mean()) / Y.std()).rename(columns=v17().drug_info["id"].astype(str))
    viability = pd.read_csv(data("ctrpv2", "combination_viability.csv.gz"), index_col=0)
    viability = viability.rename(index=str).reindex(Y.index.astype(str)).set_axis(Y.index)
    for row in pd.read_csv(data("ctrpv2", "combinations.csv"), dtype=str).dropna().itertuples():
        first, second, measured = (
            row.a_v17_ids.split(";"),
            row.b_v17_ids.split(";"),
            viability[row.combination],
        )
        predicted = sum(analysis.predict_pair(a, b)["combined"] for a in first for b in second)
        both = pd.concat([scores[ids].mean(axis=1) for ids in (first, second)], axis=1).dropna()
        rules = (predicted, predicted[both.index], both.min(axis=1), both.mean(axis=1))
        rows.append([each.corr(measured, "spearman") for each in rules])
    every, tested, lesser, mean = np.array(rows).T
    return {
        "combinations": len(rows),
        "all_lines": with_error(every),
        "tested_with_both": with_error(tested),
        "lesser_measured_score": with_error(lesser),
        "lead_over_lesser": with_error(tested - lesser),
        "mean_measured_score": with_error(mean),
        "lead_over_mean": with_error(tested - mean),
    }


def repeats() -> dict[str, Any]:
    """Also with the table of drugs withheld, which otherwise settles the matter by their names."""
    analysis, names = v17_analysis(), v17().drug_info["name"]
    blind = replace(analysis, _screen=replace(analysis._screen, drug_info=None))
    figures: dict[str, Any] = {}
    for kind, source in (("named", analysis), ("blind", blind)):
        tables = [source.pairs(lines) for lines in (None, *source.cancer_types)]
        twice = names.index[names.duplicated(keep=False)]
        own = [table[table["drug"].map(names) == table["partner"].map(names)] for table in tables]
        asked = [
            source.pairs(drug=drug).query("confident")["partner"].map(names).eq(names[drug]).any()
            for drug in twice
        ]
        figures[kind] = {
            "repeats": len(own[0]),
            "confident_in_any_table": sum(table["confident"].sum() for table in own),
            "confident_when_asked_by_drug": [sum(asked), len(asked)],
            "gains": own[0]["gain"].quantile([0, 0.5, 1]).tolist(),
            "confident_pairs": [tables[0]["confident"].sum(), len(tables[0])],
            "confident_in_types": sum(table["confident"].sum() for table in tables[1:]),
        }
    shown = ["drug", "partner", "alone", "combined", "gain", "lower", "upper", "confident"]
    return figures | {
        name: analysis.pairs(name)[shown].head(5).to_numpy().tolist()
        for name in ("skin", "large_intestine", "breast")
    }


def shuffled(screen: bf.Screen, values: Any, rng: np.random.Generator) -> np.ndarray:
    """The rows, within each cancer type."""
    codes = pd.factorize(screen.tissues)[0]
    order = np.empty(len(codes), int)
    order[np.argsort(codes, kind="stable")] = np.lexsort([rng.random(len(codes)), codes])
    return np.asarray(values)[order]


def plant(screen: bf.Screen, rng: np.random.Generator) -> tuple[str, pd.Series]:
    """A random feature that varies in a fifth of the lines or more, at one SD within types."""
    X = screen.X.loc[:, screen.X.ne(screen.X.median()).mean() >= 0.2]
    name = rng.choice(X.columns)
    return name, X[name] / (X[name] - X[name].groupby(screen.tissues).transform("mean")).std()


def synergy(size: float) -> dict[str, Any]:
    """Dabrafenib's and nutlin's responses are the truth, and three other drugs' are the arms' noise."""
    whole, found, false, means = v17(), 0, 0, 0
    Y = whole.Y.rename(columns=whole.drug_info["id"].astype(str))
    for seed in range(RUNS if not size else RUNS // 2):
        rng = np.random.default_rng(seed)
        others = rng.choice(
            Y.columns[Y.count() > 800].drop(["1373", "1047"], errors="ignore"), 3, replace=False
        )
        rows = rng.choice(
            np.flatnonzero(Y[["1373", "1047", *others]].notna().all(axis=1)), 300, replace=False
        )
        screen, (a, b), noise = (
            some_lines(whole, rows),
            Y[["1373", "1047"]].to_numpy()[rows].T,
            Y[others].iloc[rows],
        )
        noise = shuffled(
            screen,
            (noise - Y[others].groupby(whole.tissues).transform("mean").iloc[rows]) / Y[others].std(),
            rng,
        )
        name, marker = plant(screen, rng)
        arms = np.column_stack([a, b, a + b - size * noise.sum(axis=1).std() * marker]) + noise
        arms = pd.DataFrame(arms, screen.Y.index, ["A", "B", "A + B"])
        screen = bf.Screen(screen.X, arms, tissues=screen.tissues, high_is_sensitive=False)
        called = set(bf.excess_markers(screen, 0.0, seed=seed, cores=1).query("called")["feature"])
        found, false = (
            found + (name in called and size > 0),
            false + bool(called - ({name} if size else set())),
        )
        if not size:
            singles = bf.FMMR(1).sample(screen.X[["BRAF_mut", "TP53_mut"]], arms[["A", "B"]], cores=1)
            means += singles.measured_pairs(screen, 0.0)["verdict"].ne("").any()
    return {
        "runs": seed + 1,
        "found": found,
        "runs_with_a_false_marker": false,
        "runs_with_a_false_verdict": None if size else means,
    }


def resistance(drug: str, expected: str, size: float) -> dict[str, Any]:
    """Real responses of real expected responders, whose features are shuffled within cancer types."""
    whole, found, false, alternatives, p_values = v17(), 0, 0, 0, []
    label, chosen = whole.select(drug).Y.columns[0], described_lines(whole, expected)
    chosen = chosen & whole.Y[label].notna().to_numpy()
    inside = some_lines(whole, chosen)
    for seed in range(RUNS // 2 if not size else RUNS // 4):
        rng, X = np.random.default_rng(seed), whole.X.copy()
        X.loc[chosen] = shuffled(inside, inside.X, rng)
        Y = pd.DataFrame(rng.permutation(whole.Y.to_numpy()), X.index, whole.Y.columns).iloc[:, ::5]
        name, marker = plant(replace(inside, X=X[chosen]), rng)
        Y[label] = whole.Y[label].add(size * inside.Y[label].std() * (marker - marker.mean()), fill_value=0)
        screen = bf.Screen(X, Y, tissues=whole.tissues, high_is_sensitive=False)
        result = bf.resistance_among(screen, label, chosen, seed=seed, cores=1)
        called = set(result.markers.query("called")["feature"])
        found, false = (
            found + (name in called and size > 0),
            false + bool(called - ({name} if size else set())),
        )
        alternatives += result.alternatives["confident"].any()
        genes = [] if size else rng.choice(X.columns[~is_binary(X.to_numpy())], 20)
        p_values += [bf.check_hypothesis(screen, label, gene, among=chosen)["p_value"][0] for gene in genes]
    return {
        "lines": chosen.sum(),
        "runs": seed + 1,
        "found": found,
        "runs_with_a_false_marker": false,
        "runs_with_a_false_alternative": alternatives,
        "false_hypotheses_passed": [np.sum(np.array(p_values) < 0.05), len(p_values)],
    }


def main(parts: list[str]) -> None:
    results = Results("combinations")
    if "xenografts" in parts:
        for fitted in ("an analysis", "one fit", "each pair alone"):
            results.case(f"xenografts, {fitted}", xenografts, fitted)
    if "v17" in parts:
        results.case("ctrp", ctrp)
        results.case("repeats", repeats)
    if "planted" in parts:
        for size in (0.0, 0.4):
            results.case(f"synergy {size}", synergy, size)
        for drug, expected in EXPECTED:
            for size in (0.0, 0.7):
                results.case(f"resistance, {expected}, {size}", resistance, drug, expected, size)


if __name__ == "__main__":
    main([word for word in sys.argv[1:] if word[0] != "-"] or ["xenografts", "v17", "planted"])
