"""A user's program, written against version 0.2.0: every name of its API page, and every flag.

It is program.py, and these parts for what that version added. Do not adapt it to later versions. Run on
commit a3525a2, `python -m tests.released.program_0_2` wrote 0.2.0.json and the analysis 0.2.0.zip beside it.
"""

import json
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot
from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.cli.commands import app
from tests.released import program
from tests.released.program import DRUGS, FILES, HERE, SHORT

READING = "--average-replicates --feature-measure value"
INPUT = f"doses.csv long-genes.csv --tissues tissues.csv {READING}"
LONG = "long.csv genes.csv --drug drug_1 --drug drug_2 --measure score --log --drug-column agent"
LONG += f" --drug-info drugs.csv {FILES}"
BRIEF = "--method posterior --chains 2 --draws 30 --tune 30 --rounds 1 --cores 1"
MAP = "--method map --penalty-strength 5 --n-starts 2 --cores 1"
TYPES = "--k 2 --clusters-by tissue"
COMMANDS = [
    f"fit {INPUT} {BRIEF} {TYPES} --censor-caps --extrapolated censor --out types",
    f"fit {INPUT} {MAP} --k 1 --no-censor-caps --extrapolated clip --out clipped",
    f"analyze {INPUT} {BRIEF} --k 1 --group-by responses --censor-caps --extrapolated keep --out screen",
    f"analyze {INPUT} {MAP} {TYPES} --group-by fits --no-censor-caps --out by-fits",
    f"predict clipped long-genes.csv --tissues tissues.csv {READING} --out long-means.csv",
    f"replicate types {INPUT} --shared-lines --censor-caps --extrapolated keep --out types",
    f"replicate screen {LONG} --high-is-sensitive --no-censor-caps --same-drug drug_3=drug_2 --out screen",
    "replicate screen other-ic50.csv other-features.csv --no-shared-lines --low-is-sensitive --out apart",
]
ANALYZE = "analyze ic50.csv features.csv --method posterior --k 1 --chains 2 --draws 100 --out analysis"
REPLICATE = "replicate analysis other-ic50.csv other-features.csv --out analysis"


def write_more_inputs():
    """The same screen in long tables, with highest doses; and its lines under other names."""
    Y, X = (pd.read_csv(name, index_col=0) for name in ("ic50.csv", "genes.csv"))
    doses = Y.melt(ignore_index=False, var_name="DRUG_NAME", value_name="LN_IC50").dropna()
    doses.assign(MAX_CONC=np.exp(doses["LN_IC50"].quantile(0.9))).to_csv("doses.csv")
    X.melt(ignore_index=False, var_name="gene").to_csv("long-genes.csv")
    for name in ("ic50.csv", "features.csv"):
        pd.read_csv(name, index_col=0).add_prefix("other_", axis=0).to_csv(f"other-{name}")


def command(line):
    done = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert done.exit_code == 0, f"{line}\n{done.output}"


def modelling_more():
    write_more_inputs()
    options = {"tissues": "tissues.csv", "average_replicates": True, "feature_measure": "value"}
    screen = bf.read_screen("doses.csv", "long-genes.csv", censor_caps=True, extrapolated="censor", **options)
    parts = (screen.account, False, screen.tissues, screen.drug_info, screen.censored)
    model, other = bf.FMMR(2, clusters_by="tissue"), bf.read_screen("other-ic50.csv", "other-features.csv")
    quick = {"penalty_strength": 5.0, "n_starts": 2, "cores": 1}
    found = {
        "Screen.censored": bf.Screen(screen.X, screen.Y, *parts).censored,
        "FMMR.clusters_by": model.clusters_by,
        "FMMR.prior_for": model.prior_for(5000),
        "differences": bf.cross_validate(bf.FMMR(), screen, folds=2, **quick).differences,
        "select_k": bf.select_k(bf.FMMR(), screen, ks=[1, 2], clusters_by=[None, "tissue"], **quick).table,
    }
    for fit in (model.fit_map(screen, **quick), model.sample(screen, rounds=1, **SHORT)):
        tests = fit.replicate(other, shared_lines=False, same_drugs={"drug_1": "drug_1"})
        fit.save("compact.nc", compact=True)
        results = {
            **more_tables(fit),
            "diagnostics.notes": fit.diagnostics().notes,
            "tissue_effects of one": fit.tissue_effects(["gene_1"], level=0.8),
            "group_patterns": fit.group_patterns(),
            "replicate": tests,
            "replicate.attrs": tests.attrs,
            "report": fit.report("report.html", replication=tests),
            "load": bf.load("compact.nc"),
        }
        found |= {f"{fit.method}.{name}": value for name, value in results.items()}
    found["diagnostics.converged"] = fit.diagnostics().converged
    found["idata_of"] = fit.idata_of("drug_1")
    found["plot.evidence"] = bf.plot.evidence(fit, "gene_1", "drug_1", pyplot.subplots()[1], top=2)
    found["plot.tissue_effects"] = bf.plot.tissue_effects(fit, pyplot.subplots()[1], top=2)
    pyplot.close("all")
    return found


def more_tables(fit):
    return {
        "credible_sets": fit.credible_sets(coverage=0.9),
        "marker_probabilities": fit.marker_probabilities(),
    }


def analysing_more():
    screen, brief = bf.read_screen("ic50.csv", "features.csv"), {"draws": 30, "tune": 30, "chains": 2}
    result = bf.analyze(screen, method="posterior", group_by="responses", fit_arguments=brief, cores=1)
    return {f"analysis.tables.{name}": table for name, table in result.tables.items()} | {
        "analysis.markers": result.markers(),
        "analysis.credible_sets": result.credible_sets(),
        "analysis.replicate": result.replicate(screen, shared_lines=True, same_drugs={"drug_1": "drug_2"}),
        "analysis.biomarkers of lines": result.biomarkers(list(screen.X.index[:20])),
        "analysis.resistance of a mask": result.resistance(screen.X["gene_1"] > 0),
    }


def commanding_more():
    write_more_inputs()
    before = set(Path().rglob("*"))
    for line in COMMANDS:
        command(line)
    written = sorted(path for path in set(Path().rglob("*.*")) - before if len(path.parts) <= 2)
    return {path.as_posix(): pd.read_csv(path) if path.suffix == ".csv" else path for path in written}


def saved_tables(path):
    """The first rows of a saved fit's tables, and its predictions for made-up lines, as columns of values."""
    fit, lines = bf.load(path), pd.Index(list("abcd"))
    features, drugs = (fit.coefficients()[name].to_numpy() for name in ("feature", "drug"))
    X = pd.DataFrame(np.sin(np.outer(np.arange(1, 5), np.arange(len(features)))), lines, features)
    X = X.loc[:, ~X.columns.str.startswith("tissue=")].assign(tissue=["lung", "skin", "blood", "skin"])
    Y = pd.DataFrame(np.cos(np.outer(np.arange(4), np.arange(1, 1 + len(drugs)))), lines, drugs)
    tables = program.tables(fit, X, Y) | more_tables(fit) | {"predict_interval": fit.predict_interval(X)}
    found = {}
    for name, table in tables.items():
        table = table.to_dataframe("value") if isinstance(table, xr.DataArray) else pd.DataFrame(table)
        columns = json.loads(table[:12].reset_index().to_json(orient="columns", double_precision=10))
        found[name] = {column: list(cells.values()) for column, cells in columns.items()}
    return found


def saved_fits(analysis):
    """Files of format 2, by a name for each."""
    fixtures = HERE.parent / "results" / "fixtures"
    first = analysis / pd.read_csv(analysis / "fits.csv")["file"][0]
    return {kind: fixtures / f"version-2-{kind}.nc" for kind in ("whole", "compact")} | {"of a group": first}


def keep_an_analysis():
    write_more_inputs()
    pd.DataFrame({"drug": DRUGS, "group": "all"}).to_csv("groups.csv", index=False)
    command(f"{ANALYZE} --groups groups.csv --cores 1")
    command(REPLICATE)
    shutil.make_archive(str(HERE / "0.2.0"), "zip", base_dir="analysis")
    return {}


def api_names():
    """The public names, as the API page writes them."""
    page = (Path(bf.__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    return sorted(set(re.findall(r"`(?:bf|FMMR)?(?:\.\w+)*\.(\w+)", page)))


PARTS = [modelling_more, analysing_more, commanding_more, *program.PARTS]

if __name__ == "__main__":
    record = {"signatures": program.signatures(), "flags": program.flags(), "api": {"names": api_names()}}
    with tempfile.TemporaryDirectory() as folder:
        program.run(keep_an_analysis, folder)
        for kind, path in saved_fits(Path(folder, "analysis")).items():
            record[f"saved {kind}"] = saved_tables(path)
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder:
            record[part.__name__] = program.run(part, folder)
    sections = (
        f'"{section}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in entries.items()) + "\n}"
        for section, entries in record.items()
    )
    (HERE / "0.2.0.json").write_text("{" + ",\n".join(sections) + "}\n", encoding="utf-8")
