"""The settings of a model, their checks, and their TOML form."""

import tomllib
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, get_args, get_origin

import numpy as np

from bayes_fmmr.errors import InputError
from bayes_fmmr.model.patterns import pattern_matrix
from bayes_fmmr.system.files import read_text

MAX_CLUSTERS = {True: 8, False: 20}  # with overlap the work doubles with each cluster
MAX_DRUGS = 40
MIN_CLUSTER_LINES = 5  # fewer are outliers
MAX_GATED = 6  # each pattern of gated clusters has a covariance of its own
_GATED_NEEDS = {
    "overlap": True,
    "noise": "normal",
    "intercept": True,
    "shared": True,
    "weights_by": None,
    "clusters_by": None,
    "prior_scales": "feature",
}
_PAPER = {
    "intercept": False,
    "scale": False,
    "shared": False,
    "noise": "normal",
    "prior": "blend",
    "prior_scales": "element",
    "penalty": "lasso",
}


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """Everything about a model that does not depend on the data. docs/model.md explains each setting."""

    n_clusters: int = "auto"  # type: ignore[assignment]  # "auto" becomes 1, and sets `chooses_gates`
    _: KW_ONLY
    # The likelihood
    overlap: bool = True
    gated: bool = False
    own_slopes: bool = False
    noise: Literal["normal", "student"] = "normal"
    intercept: bool = True
    scale: bool = True
    shared: bool = True
    covariates: Sequence[str] = ()
    adjust_tissues: Literal["auto", True, False] = "auto"
    weights_by: str | None = None
    clusters_by: str | None = None
    # The posterior
    prior: Literal["auto", "markers", "blend", "horseshoe", "laplace"] = "auto"
    prior_scales: Literal["feature", "element"] = "feature"
    expected_biomarkers: float = 10.0
    likely_markers: Sequence[str] = ()
    # The MAP
    penalty: Literal["group", "lasso", "elastic_net"] = "group"
    ridge_ratio: float = 0.5
    adaptive: Literal["auto", True, False] = "auto"
    update: Literal["exact", "separate", "independent"] = "exact"
    weight_update: Literal["exact", "paper"] = "exact"
    prune: float = 0.0
    tuning: Literal["heldout", "componentwise"] = "heldout"
    stopping: Literal["gap", "paper"] = "gap"
    tolerance: float = 1e-5
    max_iterations: int = 5000
    _is_auto: ClassVar[bool]

    def __post_init__(self) -> None:
        vars(self)["_is_auto"] = isinstance(self.n_clusters, str) and self.n_clusters == "auto"
        if self._is_auto:
            vars(self)["n_clusters"] = 1
        for setting in ("covariates", "likely_markers"):
            names = [given] if isinstance(given := getattr(self, setting), str) else given
            if not np.iterable(names):
                raise InputError(f"{setting} must be a list of column names, not {names!r}.")
            object.__setattr__(self, setting, tuple(str(name) for name in names))
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.generic):
                object.__setattr__(self, field.name, value.item())
            if field.type is bool or get_origin(field.type) is Literal:
                check_choice(field.name, getattr(self, field.name), get_args(field.type) or (True, False))
        check_count("n_clusters", self.n_clusters)
        check_count("max_iterations", self.max_iterations)
        for name in ("expected_biomarkers", "ridge_ratio", "tolerance"):
            if not isinstance(value := getattr(self, name), Real) or not 0 < float(value) < np.inf:
                raise InputError(f"{name} must be a positive number, not {value!r}.")
        if not isinstance(self.prune, Real) or not 0 <= self.prune < 0.5:
            raise InputError(f"prune is a pattern weight from 0 to below 0.5, not {self.prune!r}.")
        for name in ("weights_by", "clusters_by"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(
                    f"{name} must be the name of a text column of the features, such as 'tissue'."
                )
        if self.weights_by is not None and self.clusters_by is not None:
            raise InputError(
                "weights_by lets groups lean towards clusters, and clusters_by puts whole groups in them. "
                "Give one of the two."
            )
        if self.prior == "markers" and not self._allows_markers:
            raise InputError(
                "prior='markers' needs noise='normal' and prior_scales='feature'. Or use prior='blend'."
            )
        if self.gated and (obstacle := self.against_gates):
            raise InputError(f"gated=True needs {obstacle}. Change that, or leave the gates out.")
        if self.n_clusters > MAX_CLUSTERS[self.overlap]:
            raise InputError(
                f"n_clusters={self.n_clusters} is above the limit: {MAX_CLUSTERS[True]} with overlap, which "
                f"sums over 2^K - 1 patterns, and {MAX_CLUSTERS[False]} with overlap=False. Use fewer."
            )

    @classmethod
    def paper(cls, n_clusters: int = 3, **settings: Any) -> Self:
        """The paper's equation 1 as written: no intercept, no scaling, no shared term, normal noise.

        Args:
            n_clusters: The number of clusters.
            **settings: Arguments of `FMMR`.
        """
        return cls.from_settings({**_PAPER, "n_clusters": n_clusters, **settings})

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """A model from its settings.

        Args:
            settings: A mapping, such as `settings()` gives.
        """
        known = [field.name for field in fields(cls)]
        for name in settings.keys() - known:
            hint = get_close_matches(name, known, n=1)
            remedy = f"Did you mean {hint[0]!r}?" if hint else f"The settings are: {', '.join(known)}."
            raise InputError(f"{name!r} is not a model setting. {remedy}")
        return cls(**settings)

    @classmethod
    def from_toml(cls, path: str | Path) -> Self:
        """Read a TOML file of settings, or a model shipped with the package by its name: "recommended".

        Args:
            path: The file, or the name.
        """
        file = Path(path)
        named = _named_models()
        if not file.is_file():
            if file.stem not in named or file.parent not in (Path(), Path("models")):
                raise InputError(f"No model file {path}. Give a TOML file or one of: {', '.join(named)}.")
            file = named[file.stem]
        try:
            return cls.from_settings(tomllib.loads(read_text(file)))
        except (OSError, ValueError) as error:
            raise InputError(f"The model file {path} cannot be used: {error}") from None

    def replace(self, **settings: Any) -> Self:
        """A copy with some settings changed.

        Args:
            **settings: Arguments of `FMMR`.
        """
        return self.from_settings({**self.settings(), **settings})

    def settings(self) -> dict[str, Any]:
        return asdict(self) | ({"n_clusters": "auto"} if self._is_auto else {})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Specification) and self.settings() == other.settings()

    def __hash__(self) -> int:
        return hash(tuple(self.settings().values()))

    def __repr__(self) -> str:
        usual = Specification().settings()
        changed = [f"{name}={value!r}" for name, value in self.settings().items() if value != usual[name]]
        return f"{type(self).__name__}({', '.join(changed)})"

    def prior_for(self, n_features: int | None = None) -> str:
        """The prior, with "auto" settled: the markers, unless the settings do not allow them.

        Args:
            n_features: The prior is the same for any number.
        """
        if self.prior != "auto":
            return self.prior
        return "markers" if self._allows_markers else "blend"

    @property
    def has_markers(self) -> bool:
        """Whether the prior is that of markers over a background."""
        return self.prior_for() == "markers"

    @property
    def chooses_gates(self) -> bool:
        """Whether `sample` decides how many gated clusters there are."""
        return self._is_auto and not self.gated and not self.against_gates

    @property
    def is_papers(self) -> bool:
        """Whether it is the paper's equation 1, or is fitted by the paper's own rules."""
        return self.weight_update == "paper" or not (self.intercept or self.scale or self.shared)

    @property
    def n_gates(self) -> int:
        return self.n_clusters if self.gated else 0

    @property
    def _allows_markers(self) -> bool:
        return self.noise == "normal" and self.prior_scales == "feature"

    @property
    def against_gates(self) -> str:
        """What gates would need that these settings lack, or nothing."""
        needs = [f"{name}={value!r}" for name, value in _GATED_NEEDS.items() if getattr(self, name) != value]
        if self.prior not in ("auto", "markers"):
            needs.append("prior='markers'")
        if self.n_clusters > MAX_GATED:
            needs.append(f"at most {MAX_GATED} clusters")
        return " and ".join(needs)

    @property
    def patterns(self) -> np.ndarray:
        """(pattern, cluster) zeros and ones. With gates, the first is that of no cluster."""
        return pattern_matrix(self.n_clusters, self.overlap, self.gated)

    @property
    def is_mixture(self) -> bool:
        """One gated cluster is, since a line can be outside it."""
        return self.n_clusters > 1 or self.gated

    @property
    def has_cluster_slopes(self) -> bool:
        return self.own_slopes or not self.gated

    @property
    def has_shared_term(self) -> bool:
        """In a single regression, the one cluster's coefficients already hold for every line."""
        return self.shared and self.is_mixture


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_share(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")


def _named_models() -> dict[str, Path]:
    # A wheel carries models/ inside the package; a checkout has it at the top.
    folders = [Path(__file__).parent / "named", Path(__file__).parents[2] / "models"]
    folder = next((folder for folder in folders if folder.is_dir()), folders[0])
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}
