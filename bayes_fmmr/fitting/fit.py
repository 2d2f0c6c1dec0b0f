"""A fit as users hold it: its results, and the ways to save and report them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.fitting.new_samples import NewSamples
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.markers import replication
from bayes_fmmr.results.storage import netcdf as storage
from bayes_fmmr.system.files import PathLike


class Fit(Results, NewSamples):
    """What `FMMR.fit_map`, `FMMR.sample` and `load` return. A MAP is a posterior of one draw."""

    def save(self, path: PathLike, *, compact: bool = False) -> None:
        """Write a netCDF file for `load`. An earlier file is replaced only once the new one is whole.

        Args:
            path: The file to write.
            compact: Keep every draw only for the features that matter, and a sketch for the rest. The calls
                are the same, and the intervals of the other features are rough.
        """
        storage.save(self.record, path, compact)

    def replicate(
        self,
        screen: Screen,
        *,
        shared_lines: bool = True,
        same_drugs: Mapping[Any, Any] | None = None,
        error_rate: float = 0.05,
    ) -> pd.DataFrame:
        """Test each called effect in another screen, by a regression within cancer types.

        Drugs, lines and features are matched whatever their case and punctuation. A call that cannot be
        tested keeps its row, with the reason in `untested`. `attrs["account"]` has a summary.

        Args:
            screen: The other screen.
            shared_lines: Whether to use the lines that both screens have.
            same_drugs: Drugs whose names differ, as {ours: theirs}.
            error_rate: The share of false calls that would pass the one-sided test.
        """
        return replication.replicate(replication.calls_of(self), screen, shared_lines, same_drugs, error_rate)

    def report(self, path: PathLike, *, replication: pd.DataFrame | None = None) -> Path:
        """Write one HTML file that works offline.

        Args:
            path: The file to write.
            replication: A table from `replicate`, which adds a section.
        """
        from bayes_fmmr.report.fit_report import write_report  # slow to import

        return write_report(self, path, replication)


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote."""
    return Fit(storage.load(path))
