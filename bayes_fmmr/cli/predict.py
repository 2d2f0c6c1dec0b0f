"""The predict command."""

import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import bayes_fmmr as bf
from bayes_fmmr.cli.options import Features, FileOptions
from bayes_fmmr.cli.terminal import say, show_account

_platform = partial(Option, rich_help_panel="Another platform")


def predict(
    fit: Annotated[str, Argument(metavar="FIT", help="A fit.nc, or the folder of a fit or an analysis.")],
    features: Features,
    *,
    out: Annotated[str, Option(metavar="FILE", help="The CSV file for the predictions.")],
    level: Annotated[
        float | None, Option(metavar="SHARE", help="Add intervals that hold this share of new responses.")
    ] = None,
    ranks: Annotated[
        str | None, Option(metavar="FILE", help="Also a CSV file of each sample's ranked drugs.")
    ] = None,
    report: Annotated[
        str | None, Option(metavar="FILE", help="Also an HTML page of the ranked drugs and their reasons.")
    ] = None,
    samples: Annotated[
        list[str] | None, Option("--sample", metavar="NAME", help="Predict only this one; repeat it.")
    ] = None,
    harmonise: Annotated[bool, _platform("--harmonise", help="Put the samples on the fit's scale.")] = False,
    tissue: Annotated[str | None, _platform(metavar="TYPE", help="The cancer type of all samples.")] = None,
    rescale: Annotated[
        bool, _platform(help="Without rescaling, only absent features are allowed for.")
    ] = True,
    min_covered: Annotated[
        float | None, _platform(metavar="SHARE", help="The least share of the model to accept; 0.25.")
    ] = None,
    files: FileOptions,
) -> None:
    """Predict the responses of new lines, tumours or organoids from their features."""
    from bayes_fmmr.cli import output
    from bayes_fmmr.data.account import count
    from bayes_fmmr.io.logarithm import were_logged
    from bayes_fmmr.io.reading import read_features
    from bayes_fmmr.system.files import as_csv, write_file

    options = {"tissue": tissue, "rescale": None if rescale else False, "min_covered": min_covered}
    options = {name: value for name, value in options.items() if value is not None}
    if options and not harmonise:
        raise bf.InputError("--tissue, --no-rescale and --min-covered belong to --harmonise. Add that.")
    inputs = [output.saved_fit(fit), Path(fit, "fits.csv"), *features, *files.paths]
    paths = [output.claim_file(name, inputs) for name in (out, ranks, report) if name is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise bf.InputError("--out, --ranks and --report name the same file. Give each its own.")
    result = bf.load(fit)
    X = read_features(*features, **vars(files))
    if harmonise:
        with warnings.catch_warnings(record=True, action="always", category=bf.InputWarning) as caught:
            X = result.harmonise(X, **options)
        show_account(X.attrs["account"], caught)
        say("Cell lines predict tumours only weakly. These predictions are for research, not for treatment.")
    if samples:
        X = _chosen(X, samples)
    table = result.predict(X) if level is None else result.predict_interval(X, level=level)
    write_file(paths[0], as_csv(table, index=level is None))
    lines = table.index if level is None else table["line"].unique()
    say(f"Wrote the predictions for {count(lines, 'line')}: {paths[0]}", "bold")
    if were_logged(result.record.account if isinstance(result, bf.Fit) else result.account):
        say("They are natural logarithms, as the fitted responses were. exp() gives the screen's units.")
    if report is not None:
        page, ranked = result._report_samples(X, paths[-1], level or 0.9)
        say(f"Wrote the report: {page}", "bold")
    if ranks is not None:
        write_file(paths[1], as_csv(ranked if report else result.rank_drugs(X, level=level or 0.9)))
        say(f"Wrote the ranked drugs: {paths[1]}", "bold")


def _chosen(X: Any, samples: list[str]) -> Any:
    import pandas as pd

    from bayes_fmmr.data.account import suggestion
    from bayes_fmmr.data.matching import match_labels

    wanted = pd.Index(samples).unique()
    if ((rows := match_labels(wanted, X.index)) < 0).any():
        unknown = wanted[rows < 0][0]
        raise bf.InputError(f"The features have no sample {unknown!r}. {suggestion(unknown, X.index)}")
    return X.iloc[rows]
