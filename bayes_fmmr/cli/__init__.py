"""The command line. NumPy and the rest load inside the commands, so that `--help` answers at once."""

import io
import sys

from bayes_fmmr.cli.commands import app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a name may have letters that the terminal lacks
    app(prog_name="bayes-fmmr")
