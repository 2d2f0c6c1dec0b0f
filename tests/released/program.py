"""A user's program, written against version 0.1.0: every name of its API page, and every flag.

Do not adapt it to later versions. Run as a script on commit 1893286, it wrote 0.1.0.json beside it.
"""

import inspect
import json
import os
import shlex
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from distributed import LocalCluster
from matplotlib import pyplot
from typer.main import get_command
from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.cli.commands import app

HERE = Path(__file__).parent
DRUGS = ["drug_1", "drug_2", "drug_3"]
SHORT = {"draws": 30, "tune": 30, "chains": 2, "thin": 1, "cores": 1}
FILES = "--ids ids.csv --tissues tissues.csv --add-tissue --keep-unlisted --line-column line"
FILES += " --encoding cp1252 --decimal ."
INPUT = "long.csv genes.csv --drug drug_1 --drug drug_2 --measure score --log --drug-column agent"
INPUT += f" --drug-info drugs.csv {FILES} --seed 1 --cores 1 --model recommended --set noise=normal"
POSTERIOR = "--method posterior --engine gibbs --chains 2 --draws 30 --tune 30 --thin 1 --target-accept 0.9"
SCREEN = "--min-tested 0.4 --max-group-size 3 --impute"
CLUSTER = "--groups groups.csv --scheduler ADDRESS"
MAP = "--method map --penalty-strength 5 --n-starts 2"
COMMANDS = [
    "--version",
    "demo --gdsc --out demo --seed 1 --cores 1",
    f"fit {INPUT} {MAP} --k 1-2 --criterion bic --high-is-sensitive --out map",
    f"fit {INPUT} {POSTERIOR} --k 2 --low-is-sensitive --out posterior",
    f"analyze {INPUT} {MAP} {SCREEN} --k 2 --high-is-sensitive --out found",
    f"analyze {INPUT} {POSTERIOR} {CLUSTER} --k 2 --low-is-sensitive --out given",
    f"predict posterior/fit.nc genes.csv {FILES} --out means.csv",
    f"predict posterior genes.csv {FILES} --level 0.9 --out intervals.csv",
    "report map/fit.nc --out again.html",
]


def write_inputs():
    data = bf.datasets.simulate_planted(90, 5, 3, 2, n_biomarkers=2, overlap=True, missing=0.05, seed=0)
    X, Y = data.X.rename_axis("line"), data.Y.rename_axis("line")
    tissues = pd.Series(["lung", "skin", "blood"] * 30, X.index, name="tissue")
    Y.to_csv("ic50.csv")
    X.to_csv("genes.csv")
    X.assign(tissue=tissues).to_csv("features.csv")
    tissues.to_csv("tissues.csv")
    np.exp(Y).melt(ignore_index=False, var_name="agent", value_name="score").dropna().to_csv("long.csv")
    ids = pd.Index(range(900001, 900091), name="COSMIC_ID")
    pd.DataFrame({"CELL_LINE_NAME": X.index}, ids).to_csv("ids.csv")
    pd.DataFrame({"DRUG_ID": [1, 2, 3], "DRUG_NAME": DRUGS, "TARGET": "MEK"}).to_csv("drugs.csv", index=False)
    pd.DataFrame({"drug": DRUGS[:2], "group": "both"}).to_csv("groups.csv", index=False)
    # Simulated stand-ins for GDSC's three files.
    drugs = {1372: "Trametinib", 1526: "Refametinib", 1060: "PD0325901"}
    Y.set_axis(ids).set_axis([f"Drug_{i}_IC50" for i in drugs], axis=1).to_csv("IC50_v17.csv.gz")
    X.assign(TISSUE_FACTOR=tissues).set_axis(ids).to_csv("genomic_features_v17.csv.gz")
    compounds = pd.DataFrame({"DRUG_ID": list(drugs), "DRUG_NAME": list(drugs.values()), "TARGET": "MEK"})
    compounds.to_csv("screened_compounds_rel_8.4.csv", index=False)


def attributes(name, owner, names):
    return {f"{name}.{attribute}": getattr(owner, attribute) for attribute in names.split()}


def reading():
    screen = bf.read_screen("ic50.csv", "features.csv", drug_info="drugs.csv")
    rebuilt = bf.Screen(screen.X, screen.Y, screen.account, True, screen.tissues, screen.drug_info)
    data = bf.datasets.simulate(60, 4, 2, 2, overlap=True, missing=0.0, seed=0)
    found = attributes("Screen", rebuilt, "X Y account high_is_sensitive tissues drug_info")
    found |= attributes("Simulation", data, "X Y coefficients memberships noise_covariance")
    found |= {"select": screen.select(DRUGS[:2]), "load_gdsc": bf.datasets.load_gdsc(["Trametinib"])}
    for plaid in (bf.baselines.plaid, bf.baselines.all_plaid):
        layers = plaid(data.X, data.Y, 2, penalty_strength=1.0, release=0.5, n_steps=3, seed=0)
        found |= attributes(plaid.__name__, layers, "memberships coefficients objective")
    found["oracle_memberships"] = oracle = bf.baselines.oracle_memberships(data)
    scores = bf.baselines.recovery(data.memberships, oracle)
    return found | attributes("recovery", scores, "f1 recall precision match")


def modelling():
    screen = bf.read_screen("ic50.csv", "features.csv")
    X, Y, model = screen.X, screen.Y, bf.FMMR(2, prior="blend")
    found = attributes("FMMR", model, "patterns has_shared_term") | {
        "paper": bf.FMMR.paper(2),
        "from_toml": bf.FMMR.from_toml("paper-mrce"),
        "from_settings": bf.FMMR.from_settings(model.settings()),
        "replace": model.replace(noise="student"),
        "settings": model.settings(),
        "build": model.build(X, Y),
    }
    choice = bf.select_k(model, X, Y, [1, 2], method="map", criterion="bic", seed=0, n_starts=2, cores=1)
    found |= attributes("select_k", choice, "table best_k best fits criterion reason")
    scores = bf.cross_validate(bf.FMMR(), X, Y, method="map", folds=2, seed=0, penalty_strength=5.0, cores=1)
    found |= attributes("cross_validate", scores, "r2 log_density predictions folds")
    found["cross_validate.summary"] = scores.summary()
    regressor = bf.FMMRRegressor(1, penalty_strength=5.0).fit(X.to_numpy(), Y.fillna(0).to_numpy())
    found["FMMRRegressor.predict"] = regressor.predict(X.to_numpy())
    found["FMMRRegressor.score"] = regressor.score(X.to_numpy(), Y.fillna(0).to_numpy())

    best, posterior = model.fit_map(X, Y, n_starts=2, cores=1), model.sample(X, Y, engine="gibbs", **SHORT)
    found["from_draws"] = model.from_draws(posterior.idata, X, Y)
    for fit in (best, posterior):
        found |= {f"{fit.method}.{name}": value for name, value in results(fit, X[:4], Y[:4]).items()}
    figures = dict.fromkeys(["objective", "tuning"], best) | {"choice": choice.best}
    names = "forest heatmap upset memberships co_membership tissues trace rank ess predictive correlations"
    for name, fit in (figures | dict.fromkeys(names.split(), posterior)).items():
        found[f"plot.{name}"] = getattr(bf.plot, name)(fit, pyplot.subplots()[1])
        pyplot.close("all")
    return found


def results(fit, X, Y):
    fit.save("fit.nc")
    return {
        **tables(fit, X, Y),
        **attributes("fit", fit, "specification method optimisation idata"),
        **attributes("diagnostics", fit.diagnostics(), "ok messages measures table"),
        "co_membership": fit.co_membership(),
        "line_effects": fit.line_effects(["gene_1"]),
        "predict_draws": fit.predict_draws(X, Y, draws=10, seed=0),
        "predict_interval": fit.predict_interval(X, Y, level=0.8),
        "load": bf.load("fit.nc"),
    }


def tables(fit, X, Y):
    """The results that involve no random numbers."""
    plain = "coefficients shared_coefficients intercepts noise_covariance pattern_weights stability criteria"
    return {name: getattr(fit, name)() for name in [*plain.split(), "memberships", "patterns"]} | {
        "biomarkers": fit.biomarkers(level=0.9, error_rate=0.05),
        "differences": fit.differences(level=0.9),
        "predict": fit.predict(X),
        "predict given": fit.predict(X, Y.iloc[:, :1]),
        "log_density": fit.log_density(X, Y),
    }


def analysing():
    screen = bf.read_screen("ic50.csv", "features.csv")
    settings = {"model": bf.FMMR(2), "groups": [DRUGS], "fit_arguments": {"n_starts": 2}, "cores": 1}
    result = bf.analyze(screen, "analysis", method="map", seed=0, **settings)
    names = "groups report folder cancer_types account failures n_fitted"
    return {
        **attributes("analysis", result, names),
        **{f"analysis.tables.{name}": table for name, table in result.tables.items()},
        "analysis.fit": result.fit("drug_1"),
        "analysis.make_up": result.make_up("skin"),
        "analysis.biomarkers": result.biomarkers("skin"),
        "analysis.resistance": result.resistance("skin"),
        "analysis.alternatives": result.alternatives("skin", instead_of="drug_1"),
        "analysis.combinations": result.combinations("skin", drug="drug_1"),
        "analysis.fit.report": result.fit("drug_1").report("report.html"),
    }


def commanding():
    before = set(Path().rglob("*"))
    loopback = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, scheduler_kwargs=loopback, **local) as cluster:
        for command in COMMANDS:
            words = shlex.split(command.replace("ADDRESS", cluster.scheduler_address))
            done = CliRunner().invoke(app, words, catch_exceptions=False)
            assert done.exit_code == 0, f"{command}\n{done.output}"
    written = sorted(path for path in set(Path().rglob("*.*")) - before if len(path.parts) <= 2)
    found = {path.as_posix(): pd.read_csv(path) if path.suffix == ".csv" else path for path in written}
    found["demo/memberships.csv"] = found["demo/memberships.csv"].iloc[:, :2]  # its K is not a promise
    return found


def describe(value):
    """A result's kind, and the names within it that a program may rely on."""
    match value:
        case pd.DataFrame():
            return ["DataFrame", *(str(name) for name in value.columns if not str(name).startswith("line_"))]
        case pd.Series():
            return ["Series", *(name for name in map(str, value.index) if not name.startswith("line_"))]
        case xr.DataArray():
            return [f"DataArray{value.dims}"]
        case xr.DataTree():
            return [
                "DataTree",
                *sorted(f"{group}/{name}" for group in value.children for name in value[group]),
            ]
        case dict():
            return ["dict", *map(str, value)]
        case Path():
            return ["existing path" if value.exists() else "missing path"]
        case np.generic():
            return describe(value.item())
    return [type(value).__name__]


def run(part, folder):
    with chdir(folder), patch.dict(os.environ, BAYES_FMMR_DATA=str(folder)), warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.FitWarning)
        warnings.simplefilter("ignore", bf.InputWarning)
        write_inputs()
        return {name: describe(value) for name, value in part().items()}


def saved_tables(method):
    """The tables of a file of format 1, as columns of values. Those by line keep only the first lines."""
    fixtures = HERE.parent / "results" / "fixtures"
    lines = pd.read_csv(fixtures / f"version-1-{method}.csv", index_col=0)[:4]
    X, Y = lines.filter(regex="^(gene|tissue)"), lines.filter(regex="^drug")
    found = {}
    for name, table in tables(bf.load(fixtures / f"version-1-{method}.nc"), X, Y).items():
        table = table.to_dataframe("value") if isinstance(table, xr.DataArray) else pd.DataFrame(table)
        table = table[:4] if name in ("memberships", "patterns") else table
        found[name] = json.loads(table.reset_index().to_json(orient="columns", double_precision=10))
        found[name] = {column: list(cells.values()) for column, cells in found[name].items()}
    return found


def signatures():
    """For everything public: the positional arguments in their order, and then the named ones."""
    owners = {"": bf, "plot.": bf.plot, "datasets.": bf.datasets, "baselines.": bf.baselines}
    public = {at + name: getattr(owner, name) for at, owner in owners.items() for name in owner.__all__}
    for kind in (bf.FMMR, bf.Fit, bf.Screen):
        public |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in dir(kind) if name[0] != "_"}
    found = {}
    for name, value in public.items():
        if callable(value) and name not in ("Fit", "FitWarning", "InputError", "InputWarning"):
            every = inspect.signature(value).parameters.values()
            found[name] = [[p.name for p in every if (p.kind == p.KEYWORD_ONLY) == k] for k in (False, True)]
    return found


def flags():
    return {
        name: [flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag.startswith("--")]
        for name, command in get_command(app).commands.items()
    }


PARTS = [reading, modelling, analysing, commanding]

if __name__ == "__main__":
    record = {f"saved {method}": saved_tables(method) for method in ("map", "posterior")}
    record |= {"signatures": signatures(), "flags": flags()}
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder:
            record[part.__name__] = run(part, folder)
    sections = (
        f'"{section}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in entries.items()) + "\n}"
        for section, entries in record.items()
    )
    (HERE / "0.1.0.json").write_text("{" + ",\n".join(sections) + "}\n", encoding="utf-8")
