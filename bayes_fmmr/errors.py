"""What the package raises and warns with."""


class InputError(ValueError):
    """A file, table or argument cannot be used. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """The input was usable, but something was dropped, imputed or looks wrong."""


class FitWarning(UserWarning):
    """A fit should not be trusted as it stands. `Fit.diagnostics()` says why, and what to do."""
