"""The commands: demo, fit, analyze, replicate, predict and report."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import bayes_fmmr as bf
from bayes_fmmr.cli import options
from bayes_fmmr.cli.combine import combine
from bayes_fmmr.cli.options import Method
from bayes_fmmr.cli.predict import predict
from bayes_fmmr.cli.terminal import plain_messages, read_aloud, say

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class GroupBy(StrEnum):
    auto = "auto"
    responses = "responses"
    fits = "fits"


def command(function: Callable[..., None]) -> Callable[..., None]:
    return app.command()(options.with_groups(plain_messages()(function)))


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"bayes-fmmr {bf.__version__}")
        raise Exit


@app.callback()
def _top(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Biomarkers of drug response, with uncertainty, from an overlapping mixture of sparse regressions."""


@command
def demo(
    gdsc: Annotated[bool, Option("--gdsc", help="Use real GDSC data: a download of 1.5 MB, once.")] = False,
    out: options.Folder = "bayes-fmmr-demo",
    seed: options.Seed = 0,
    cores: options.Cores = None,
) -> None:
    """Sample the posterior of a simulated screen, and write its report."""
    from bayes_fmmr.cli import demo, output

    folder = output.claim_folder(out, [])
    if gdsc:
        screen = read_aloud(lambda: bf.datasets.load_gdsc(demo.gdsc_drugs()))
    else:
        simulation = demo.simulate(seed)
        screen = read_aloud(lambda: demo.labelled_screen(simulation, seed))
    result = bf.FMMR().sample(screen, seed=seed, cores=cores, progress=True)
    output.write_results(result, folder)
    if not gdsc:
        demo.write_inputs(screen, folder)
        say(demo.score(result, simulation))


@command
def fit(
    responses: options.Responses,
    features: options.Features,
    *,
    out: options.Folder,
    method: options.MethodOption = None,
    seed: options.Seed = 0,
    cores: options.Cores = None,
    specification: options.ModelOptions,
    criterion: Annotated[
        str | None,
        Option(
            metavar="NAME", rich_help_panel="Model", help="Chooses K: auto, cv, bic, aic, icl, waic or loo."
        ),
    ] = None,
    reference: Annotated[
        str | None,
        Option(metavar="FILE", help="Responses to many drugs, to borrow from. It takes the same features."),
    ] = None,
    lines: options.Lines = None,
    reading: options.ResponseOptions,
    files: options.FileOptions,
    sampler: options.SamplerOptions,
    em: options.MapOptions,
) -> None:
    """Find the biomarkers of a few related drugs, and write a report."""
    from bayes_fmmr.cli import output

    method = method or Method.posterior
    model, ks = specification.resolve(usual_ks=(1,) if reference else (1, 2, 3))
    arguments = options.engine_arguments(method, sampler, em)
    arguments |= {"seed": seed, "cores": cores, "progress": True}
    if criterion and not ks:
        raise bf.InputError("--criterion chooses among several K. Add a range such as --k 1-4.")
    if reference and method == Method.map:
        raise bf.InputError("--reference needs the posterior. Leave out --method map.")
    folder = output.claim_folder(out, [responses, *features, reference, reading.drug_info, *files.paths])
    screen = _read(responses, features, lines, reading, files)
    if reference:  # the other options for responses describe the user's own file
        read = partial(bf.read_screen, reference, *features, drug_info=reading.drug_info, **vars(files))
        arguments["reference"] = read_aloud(read)
    if ks:
        arguments |= {"method": method.value, "criterion": criterion or "auto"}
        arguments["policy"] = "every" if specification.k or criterion else "stepwise"
        arguments["gates"] = method == Method.posterior and arguments["policy"] == "stepwise"
        result = bf.select_k(model, screen, ks=ks, **arguments).best
    else:
        result = (model.fit_map if method == Method.map else model.sample)(screen, **arguments)
    output.write_results(result, folder)


@command
def analyze(
    responses: options.Responses,
    features: options.Features,
    *,
    out: options.Folder,
    method: options.MethodOption = None,
    groups: Annotated[
        str | None, Option(metavar="FILE", help="A table of drug and group. By default, groups are found.")
    ] = None,
    group_by: Annotated[
        GroupBy, Option(help="Find groups by the responses, or by fits of each drug as the paper does.")
    ] = GroupBy.auto,
    min_tested: Annotated[
        float, Option(metavar="SHARE", help="Drop lines tested with a smaller share of the drugs.")
    ] = 0.5,
    max_group_size: Annotated[int, Option(metavar="N", help="Larger groups that are found are split.")] = 12,
    impute: Annotated[bool, Option("--impute", help="Fill missing responses by random forests.")] = False,
    seed: options.Seed = 0,
    cores: options.Cores = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the fits on a Dask cluster.")
    ] = None,
    specification: options.ModelOptions,
    lines: options.Lines = None,
    reading: options.ResponseOptions,
    files: options.FileOptions,
    sampler: options.SamplerOptions,
    em: options.MapOptions,
) -> None:
    """Find the markers of every drug in a screen. Run it again to resume."""
    from bayes_fmmr.system.files import check_writable

    model, ks = specification.resolve()
    given = specification.model or specification.settings or (specification.k and not ks)
    method = method or (Method.map if model.is_papers else Method.posterior)
    arguments = options.engine_arguments(method, sampler, em)
    check_writable(out, folder=True)
    screen = _read(responses, features, lines, reading, files)
    result = bf.analyze(
        screen,
        out=out,
        model=model if given else None,
        method=method.value,
        ks=ks,
        groups=groups,
        group_by=group_by.value,
        min_tested=min_tested,
        impute=impute,
        max_group_size=max_group_size,
        fit_arguments=arguments,
        seed=seed,
        cores=cores,
        scheduler=scheduler,
        progress=True,
    )
    say(f"\n{result!r}")
    say(f"\nWrote the tables and the report: {Path(out, 'index.html')}", "bold")


@command
def replicate(
    fit: Annotated[
        str, Argument(metavar="FIT_OR_FOLDER", help="A fit.nc, or the folder of a fit or an analysis.")
    ],
    responses: options.Responses,
    features: options.Features,
    *,
    out: options.Folder,
    shared_lines: Annotated[
        bool,
        Option("--shared-lines/--no-shared-lines", help="Whether to use the lines that both screens have."),
    ] = True,
    same_drugs: Annotated[
        list[str] | None,
        Option("--same-drug", metavar="OURS=THEIRS", help="One drug's two names; repeat it."),
    ] = None,
    lines: options.Lines = None,
    reading: options.ResponseOptions,
    files: options.FileOptions,
) -> None:
    """Test the calls of a fit or an analysis in another screen."""
    from bayes_fmmr.analysis.folder import Folder
    from bayes_fmmr.cli import output
    from bayes_fmmr.report.replication import FILES, write_replication
    from bayes_fmmr.results.markers import replication

    pairs = dict(map(_drug_pair, same_drugs or ()))
    source = Folder(fit)
    saved = output.saved_fit(fit)
    is_analysis = source.calls_file.is_file() or (source.path / "fits.csv").is_file()
    calls = source.calls() if is_analysis else replication.calls_of(bf.load(saved))
    folder = output.claim_folder(out, [fit, responses, *features, reading.drug_info, *files.paths], FILES)
    screen = _read(responses, features, lines, reading, files)
    table = replication.replicate(calls, screen, shared_lines, pairs)
    write_replication(table, folder)
    if folder.samefile(saved.parent):  # the report there is that of these calls
        if is_analysis:
            bf.load(folder)._add_replication(table)
        elif saved.name == output.FIT and (folder / output.REPORT).is_file():
            bf.load(saved).report(folder / output.REPORT, replication=table)
    headline, *details = table.attrs["account"]
    say(f"\n{headline}", "bold")
    say("\n".join(f"- {sentence}" for sentence in details))
    say(f"\nWrote {FILES[0]} and the report: {folder / FILES[1]}", "bold")


command(combine)


def _read(
    responses: str,
    features: list[str],
    lines: list[str] | None,
    reading: options.ResponseOptions,
    files: options.FileOptions,
) -> "bf.Screen":
    read = partial(bf.read_screen, responses, *features, **vars(reading), **vars(files))
    return read_aloud(lambda: read().select(lines=lines))


def _drug_pair(text: str) -> tuple[str, str]:
    ours, _, theirs = (part.strip() for part in text.partition("="))
    if not (ours and theirs):
        raise bf.InputError(f"--same-drug needs OURS=THEIRS, such as Dactolisib=BEZ235, not {text!r}.")
    return ours, theirs


command(predict)


@command
def report(
    fit: options.SavedFit, out: Annotated[str, Option(metavar="FILE", help="The HTML file to write.")]
) -> None:
    """Write the report of a saved fit."""
    from bayes_fmmr.cli import output

    source = output.saved_fit(fit)
    path = output.claim_file(out, [source])
    say(f"Wrote the report: {bf.load(source).report(path)}", "bold")
