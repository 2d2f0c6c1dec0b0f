"""The command for pairs of drugs, measured combinations and resistance."""

import re
from dataclasses import replace
from typing import Annotated, Any

from typer import Option

import bayes_fmmr as bf
from bayes_fmmr.cli import options
from bayes_fmmr.cli.terminal import read_aloud, say


def combine(
    responses: options.Responses,
    features: options.Features,
    *,
    out: options.Folder,
    fit: Annotated[
        str | None,
        Option(metavar="FIT_OR_FOLDER", help="A saved fit or analysis of the single drugs, to reuse."),
    ] = None,
    untreated: Annotated[
        str | None, Option(metavar="NUMBER|COLUMN", help="The response without a drug. With it, effects add.")
    ] = None,
    lines: Annotated[
        list[str] | None, Option(metavar="NAME", help="A cancer type or line; repeat it. By default, all.")
    ] = None,
    for_drug: Annotated[str | None, Option(metavar="DRUG", help="Seek this drug's partners only.")] = None,
    expected: Annotated[
        str | None,
        Option(metavar="WORDS", help="Who should respond to that drug, such as BRAF_mut or 'cluster 1'."),
    ] = None,
    hypotheses: Annotated[
        list[str] | None,
        Option("--hypothesis", metavar="WORDS", help="Such as 'BRAF_mut with low EGFR'; repeat it."),
    ] = None,
    pairs: Annotated[
        bool, Option("--pairs/--no-pairs", help="Without pairs, the single drugs need no fit.")
    ] = True,
    seed: options.Seed = 0,
    cores: options.Cores = None,
    reading: options.ResponseOptions,
    files: options.FileOptions,
    sampler: options.SamplerOptions,
) -> None:
    """Rank pairs of drugs, test measured combinations, and ask why expected responders fail."""
    from bayes_fmmr.analysis.combine import PAGE, TABLES, Answers, fit_single_agents
    from bayes_fmmr.cli import output
    from bayes_fmmr.data.arms import untreated_arm
    from bayes_fmmr.data.drugs import find_drugs
    from bayes_fmmr.data.terms import described_lines
    from bayes_fmmr.results.pairs.measured import measured_in

    if (expected or hypotheses) and for_drug is None:
        raise bf.InputError("--expected and --hypothesis are about one drug. Name it with --for-drug.")
    inputs = [responses, *features, reading.drug_info, *files.paths]
    folder = output.claim_folder(out, inputs, [PAGE, *(f"{table}.csv" for table in TABLES)])
    if (folder / "index.html").exists() and (folder / "fits").is_dir():
        raise bf.InputError(
            f"{folder} holds an analysis, whose tables this would replace. Give another --out."
        )
    source: Any = None if fit is None else bf.load(fit)
    if untreated is not None and reading.log is None:  # an IC50 has no untreated value
        reading = replace(reading, log=False)
    screen = read_aloud(lambda: bf.read_screen(responses, *features, **vars(reading), **vars(files)))
    measured = measured_in(screen)
    level = _number_or_name(untreated)
    if source is not None and reading.high_is_sensitive is None and source._measured.sign != measured.sign:
        raise bf.InputError(
            f"{responses} was read with {'high' if screen.high_is_sensitive else 'low'} values as sensitive, "
            f"and {fit} has the opposite. Say which holds here: --high-is-sensitive or --low-is-sensitive."
        )
    arguments = options.given(sampler)
    drug = None if for_drug is None else find_drugs([for_drug], screen.Y.columns, screen.drug_info)[0]
    chosen = lines[0] if lines and len(lines) == 1 else lines or None
    # Mistakes show now, and not after the long fit.
    described_lines(screen, chosen)
    if level is None and (level := measured.untreated) is not None:
        say(f"Took the column {level!r} for the untreated response.")
    elif level is not None:
        untreated_arm(level, screen.Y.columns, screen.drug_info)
    answers = Answers(screen, chosen, drug, arguments | {"seed": seed, "cores": cores, "progress": True})
    if hypotheses:
        answers.hypotheses(hypotheses)
    if expected:
        answers.resistance(expected, _responders(expected, source, screen, drug))
    if pairs and len(measured.single_drugs) > 1:
        source = fit_single_agents(screen, arguments, seed, cores) if source is None else source
        answers.pairs(source, level)
        if measured.combinations:
            answers.measured(source, level)
    if not answers.tables:
        raise bf.InputError("Without pairs of drugs there is nothing to do. Add --expected or --hypothesis.")
    page = answers.write(folder)
    say("\n" + "\n".join(f"- {sentence}" for sentence in answers.sentences))
    say(f"\nWrote {', '.join(f'{name}.csv' for name in answers.tables)} and the report: {page}", "bold")


def _number_or_name(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _responders(expected: str, source: Any, screen: "bf.Screen", drug: Any) -> Any:
    """A cluster's lines are those that its gate expects, by their features alone."""
    if not (cluster := re.fullmatch(r"(?i)cluster\s*(\d+)", expected.strip())):
        return expected
    fit = source.fit(drug) if hasattr(source, "groups") else source
    if fit is None or not getattr(fit.specification, "gated", False):
        raise bf.InputError(f"--expected {expected!r} needs a fit with gated clusters. Give one with --fit.")
    memberships = fit.predict_memberships(screen.X)
    if cluster[1] not in memberships:
        raise bf.InputError(f"The fit has no {expected}. Choose from {', '.join(memberships.columns)}.")
    return memberships[cluster[1]] > 0.5
