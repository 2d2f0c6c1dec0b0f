"""A fit as users hold it: its results, and the ways to save and report them."""

from pathlib import Path

from bayes_fmmr.files import PathLike
from bayes_fmmr.results import storage
from bayes_fmmr.results.summaries import Results


class Fit(Results):
    """What `FMMR.fit_map`, `FMMR.sample` and `load` return. A MAP is a posterior of one draw."""

    def save(self, path: PathLike) -> None:
        """Write a netCDF file for `load`. An earlier file is replaced only once the new one is whole."""
        storage.save(self.record, path)

    def report(self, path: PathLike) -> Path:
        """Write one HTML file that works offline."""
        from bayes_fmmr.report.fit_report import write_report  # matplotlib is slow to import

        return write_report(self, path)


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote."""
    return Fit(storage.load(path))
