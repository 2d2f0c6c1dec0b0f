"""Import paths that were released, for modules that now stand elsewhere. Old pickles name them too."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "arguments": "fitting.arguments",
    "compiled": "system.compiled",
    "data.simulate": "datasets.simulation",
    "files": "system.files",
    "fit": "fitting.fit",
    "fmmr": "fitting.fmmr",
    "machine": "system.machine",
    "peers": "fitting.peers",
    "progress": "system.progress",
    "regressor": "fitting.regressor",
    "results.fit": "fitting.fit",
    "results.summaries": "results.answers",
    "sampling": "fitting.sampling",
    "validation": "fitting.validation",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and rest in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        """Python hands out whatever stands in `sys.modules` afterwards, so both names give one module."""
        sys.modules[module.__name__] = import_module(
            f"{__package__}.{_HOMES[module.__name__.partition('.')[2]]}"
        )
