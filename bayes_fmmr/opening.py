"""Opening what was saved: a fit, or the folder of an analysis."""

from pathlib import Path
from typing import Any

from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting import fit
from bayes_fmmr.system.files import PathLike


def load(path: PathLike) -> Any:
    """Open a saved `Fit` or `Analysis`.

    Args:
        path: A file that `Fit.save` wrote, the folder of `bayes-fmmr fit`, or the folder of `analyze`.
    """
    path = Path(path).expanduser()
    if not path.is_dir():
        return fit.load(path)
    # The fit comes first, as it does for the commands.
    if (path / "fit.nc").is_file():
        return fit.load(path / "fit.nc")
    if not (path / "fits.csv").is_file() and not (path / "fits").is_dir():
        raise InputError(
            f"There is no file {path / 'fit.nc'}, nor an analysis in {path}. Give the fit.nc that a fit was "
            "saved to, or the folder that analyze wrote."
        )
    from bayes_fmmr.analysis.saved import open_analysis  # slow to import, and a fit does not need it

    return open_analysis(path)
