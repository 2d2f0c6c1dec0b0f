"""The command line. NumPy and the rest load inside the commands, so that `--help` answers at once."""

import codecs
import io
import sys

from bayes_fmmr.cli.commands import app
from bayes_fmmr.cli.terminal import plainer


def main() -> None:
    codecs.register_error("bayes-fmmr", plainer)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="bayes-fmmr")
    app(prog_name="bayes-fmmr")
