"""The options that commands share. Each flag is the Python argument of the same name, with dashes."""

import inspect
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from functools import partial, wraps
from typing import Annotated, Any

from typer import Argument, Option

import bayes_fmmr as bf

_responses = partial(Option, rich_help_panel="Reading responses")
_files = partial(Option, rich_help_panel="Reading files")
_model = partial(Option, rich_help_panel="Model")
_posterior = partial(Option, rich_help_panel="Posterior")
_map = partial(Option, rich_help_panel="MAP")


class Method(StrEnum):
    map = "map"
    posterior = "posterior"


Responses = Annotated[str, Argument(help="Drug responses: a column per drug, or a row per line and drug.")]
Features = Annotated[
    list[str], Argument(help="Feature matrices, mutation lists, and tables of IDs or drugs.")
]
SavedFit = Annotated[str, Argument(metavar="FIT", help="A fit.nc, or the folder that holds it.")]
Folder = Annotated[str, Option(metavar="DIR", help="The folder for the results.")]
MethodOption = Annotated[Method | None, Option(help="map is quicker, and gives no uncertainty.")]
Lines = Annotated[
    list[str] | None,
    _responses(metavar="TYPE|LINE", help="A cancer type or a line; repeat it. By default, all."),
]
Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same result.")]
Cores = Annotated[int | None, Option(min=1, metavar="N", help="By default, all.")]


@dataclass(frozen=True)
class ResponseOptions:
    drugs: Annotated[
        list[str] | None,
        _responses("--drug", metavar="NAME", help="A name or ID; repeat it. By default, all."),
    ] = None
    measure: Annotated[
        str | None, _responses(metavar="NAME", help="The column or metric of the responses.")
    ] = None
    log: Annotated[
        bool | None,
        _responses("--log/--no-log", help="Take the natural logarithm. By default, of raw IC50s."),
    ] = None
    high_is_sensitive: Annotated[
        bool | None,
        _responses("--high-is-sensitive/--low-is-sensitive", help="By default, judged from the measure."),
    ] = None
    drug_column: Annotated[str | None, _responses(metavar="COLUMN", help="A long table's drugs.")] = None
    drug_info: Annotated[str | None, _responses(metavar="FILE", help="Drugs' names and targets.")] = None
    censor_caps: Annotated[
        bool, _responses("--censor-caps/--no-censor-caps", help="Values piled at a cap are limits.")
    ] = True
    extrapolated: Annotated[
        str, _responses(metavar="keep|censor|clip", help="IC50s above the highest dose, MAX_CONC.")
    ] = "keep"
    doses: Annotated[
        str, _responses(metavar="area|apart", help="The area under each curve, or a column for each dose.")
    ] = "area"
    sample_groups: Annotated[
        list[str] | None,
        _responses(metavar="COLUMN", help="Such as patient or batch; repeat it. By default, found by name."),
    ] = None


@dataclass(frozen=True)
class FileOptions:
    ids: Annotated[list[str] | None, _files(metavar="FILE", help="A table that joins ID systems.")] = None
    tissues: Annotated[str | None, _files(metavar="FILE|COLUMN", help="Each line's tissue.")] = None
    add_tissue: Annotated[bool, _files("--add-tissue", help="Make the tissues a feature.")] = False
    keep_unlisted: Annotated[
        bool, _files("--keep-unlisted", help="Lines that a mutation list lacks have no mutations.")
    ] = False
    line_column: Annotated[str | None, _files(metavar="COLUMN", help="The lines' IDs.")] = None
    encoding: Annotated[str | None, _files(metavar="NAME", help="A code page, such as cp1252.")] = None
    decimal: Annotated[str | None, _files(metavar="MARK", help="'.' or ',', where in doubt.")] = None
    average_replicates: Annotated[
        bool, _files("--average-replicates", help="Average the rows of a matrix that have the same line.")
    ] = False
    feature_measure: Annotated[
        str | None, _files(metavar="COLUMN", help="The values of a table with a row per line and gene.")
    ] = None
    normalise: Annotated[
        bool, _files("--normalise/--no-normalise", help="Log counts, TPM and copy numbers.")
    ] = True

    @property
    def paths(self) -> list[str | None]:
        """The files that these options name."""
        return [*(self.ids or ()), self.tissues]


@dataclass(frozen=True)
class ModelOptions:
    k: Annotated[
        str | None,
        _model("--k", metavar="K", help="Clusters: 3, or 1-4 to choose among. By default, chosen."),
    ] = None
    model: Annotated[
        str | None,
        _model(metavar="FILE|NAME", help="A TOML file of settings, or a name such as recommended."),
    ] = None
    settings: Annotated[
        list[str] | None,
        _model("--set", metavar="NAME=VALUE", help="Change one setting, such as noise=student; repeat it."),
    ] = None
    clusters_by: Annotated[
        str | None, _model(metavar="COLUMN", help="Cluster whole groups of lines, such as tissue.")
    ] = None

    def resolve(self, usual_ks: tuple[int, ...] = ()) -> "tuple[bf.FMMR, list[int] | None]":
        """The model, and the numbers of clusters to choose among if there are several."""
        ks = [] if self.k is None else parse_ks(self.k)
        model = bf.FMMR.from_toml(self.model or "recommended")
        changes = dict(map(_parse_setting, self.settings or ()))
        changes |= {"clusters_by": self.clusters_by} if self.clusters_by else {}
        model = model.replace(**changes | ({"n_clusters": max(ks)} if ks else {}))
        if model.settings()["n_clusters"] == "auto":
            ks = list(usual_ks)
        return model, ks if len(ks) > 1 else None


@dataclass(frozen=True)
class SamplerOptions:
    engine: Annotated[
        str | None, _posterior(metavar="auto|ep|gibbs|nuts", help="auto is ep, the quick one.")
    ] = None
    chains: Annotated[int | None, _posterior(metavar="N", help="By default, 4.")] = None
    draws: Annotated[int | None, _posterior(metavar="N", help="Kept in each chain; up to 1000.")] = None
    tune: Annotated[int | None, _posterior(metavar="N", help="Steps before the first draw.")] = None
    thin: Annotated[int | None, _posterior(metavar="N", help="Keep one draw in N.")] = None
    rounds: Annotated[
        int | None, _posterior(metavar="N", help="Sample on until the checks pass, up to N rounds.")
    ] = None
    target_accept: Annotated[float | None, _posterior(metavar="SHARE", help="For NUTS; 0.9.")] = None


@dataclass(frozen=True)
class MapOptions:
    penalty_strength: Annotated[float | None, _map(metavar="LAMBDA", help="By default it is tuned.")] = None
    n_starts: Annotated[int | None, _map(metavar="N", help="Random starts of the EM.")] = None


def engine_arguments(method: Method, sampler: SamplerOptions, em: MapOptions) -> dict[str, Any]:
    """The options that were given. One that the method would ignore is refused."""
    options = {Method.posterior: sampler, Method.map: em}
    for kind, group in options.items():
        if kind != method and (names := given(group)):
            flags = ", ".join(f"--{name.replace('_', '-')}" for name in names)
            raise bf.InputError(
                f"--method {method} has no use for {flags}. Leave it out, or use --method {kind}."
            )
    return given(options[method])


def given(options: object) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if value is not None}


def parse_ks(text: str) -> list[int]:
    """The numbers in "3", "1-4" or "1,2,5"."""
    ks: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,3})\s*(?:[-–:]\s*(\d{1,3})\s*)?", part)
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise bf.InputError(f"--k must be a number such as 3, or a range such as 1-4, not {text!r}.")
        ks.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(ks)


def _parse_setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise bf.InputError(f"--set needs NAME=VALUE, such as noise=student, not {text!r}.")
    name = name.replace("-", "_")
    value = {"True": "true", "False": "false"}.get(value, value)
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value  # a bare word: the shell has taken its quotes


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass among the parameters, and hand `command` the dataclass."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(command)
    def flat(**values: Any) -> None:
        made = {name: groups[name](*map(values.pop, fields)) for name, fields in members.items()}
        command(**values, **made)

    spread = [field for name, p in own.items() for field in members.get(name, {name: p}).values()]
    flat.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in spread])  # type: ignore[attr-defined]
    flat.__annotations__ = {p.name: p.annotation for p in spread}
    return flat
