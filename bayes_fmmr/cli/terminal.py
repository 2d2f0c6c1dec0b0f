"""What the commands print. Users' names are never read as markup or as a terminal's control codes."""

import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import typer
from rich.console import Console
from rich.text import Text

import bayes_fmmr as bf

INTERRUPTED = 130  # the shell's exit status for Ctrl-C
_SIGNS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("µμ", "u"),
    **{"≥": ">=", "≤": "<=", "≈": "~", "±": "+/-", "×": "x", "→": "->", "←": "<-", "‘": "'", "’": "'"},
}


def plainer(error: UnicodeError) -> tuple[str, int]:
    """An encoder's handler for what the output's code page lacks, so that a minus sign stays one."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    bare = unicodedata.normalize("NFKD", letter).replace("−", "-").encode("ascii", "ignore").decode()
    return _SIGNS.get(letter) or bare or "?", error.start + 1


def say(text: object = "", style: str | None = None, *, stderr: bool = False) -> None:
    plain = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in str(text))
    # Through `print`, which a running progress bar makes way for.
    with (console := Console(stderr=stderr)).capture() as styled:
        console.print(Text(plain, style or ""), soft_wrap=True, end="")
    print(styled.get(), file=sys.stderr if stderr else sys.stdout, flush=True)


def warn(message: object, *_: Any) -> None:
    for line in str(message).splitlines():
        say(f"Warning: {line}", "yellow", stderr=True)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings and users' mistakes without Python's trappings. A bug keeps its traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = warn  # type: ignore[assignment]
        try:
            yield
        except BrokenPipeError:
            raise  # as after `| head`; Typer ends quietly
        except (bf.InputError, OSError) as error:
            from bayes_fmmr.system.files import reason

            say(f"Error: {reason(error) if isinstance(error, OSError) else error}", "red", stderr=True)
            raise typer.Exit(1) from None
        except MemoryError:
            say("Error: Out of memory. Use fewer lines, features, drugs or draws.", "red", stderr=True)
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            say("Interrupted. Earlier results are as they were.", "red", stderr=True)
            raise typer.Exit(INTERRUPTED) from None


def read_aloud(read: "Callable[[], bf.Screen]") -> "bf.Screen":
    """Read a screen and print its account."""
    from bayes_fmmr.system.progress import progress_bar

    with warnings.catch_warnings(record=True) as caught, progress_bar(True) as report:
        warnings.simplefilter("always", bf.InputWarning)
        report("Reading", None)
        screen = read()
    say(screen._headline(), "bold")
    show_account(screen.account, caught)
    return screen


def show_account(account: Iterable[str], caught: list[warnings.WarningMessage]) -> None:
    """Each warning is marked in its place."""
    concerns = [line for warning in caught for line in str(warning.message).splitlines()]
    for sentence in dict.fromkeys([*account, *concerns]):
        if sentence in concerns:
            warn(sentence)
        else:
            say(f"- {sentence}")


def show_findings(fit: "bf.Fit") -> None:
    from bayes_fmmr.report import dependencies, findings

    say("\n".join(["", *fit._lead(), findings.headline(fit)]), "bold")
    for finding in (found := findings.findings(fit)):
        say(f"- {finding}")
    paragraphs = [
        findings.describe_types(fit, [finding.feature for finding in found]),
        *dependencies.describe_dependencies(fit),
        findings.describe_clusters(fit),
        *fit.diagnostics().notes,
        findings.describe_censoring(fit),
        fit.record.run.get("ended"),
    ]
    for paragraph in filter(None, paragraphs):
        say(paragraph)
    if fit.method == "map":
        say("This is a MAP: it has no uncertainty. --method posterior gives intervals.")
    if fit.diagnostics().ok:
        say("The fit passed its checks.", "green")
    else:
        say("Take care: the fit did not pass all its checks. See the warnings.", "yellow")
