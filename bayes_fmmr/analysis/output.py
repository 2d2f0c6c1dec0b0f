"""Writing an analysis into its folder, without leaving the pages of an earlier one beside it."""

import json
from pathlib import Path

from bayes_fmmr.analysis.report.pages import Pages
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.files import atomic_path, write_csv
from bayes_fmmr.progress import progress_bar


def write_all(analysis: Analysis, progress: bool) -> None:
    folder = analysis.folder
    with progress_bar(progress) as report:
        report("Answering the questions", None)
        pages, tables = Pages(analysis), analysis.tables
        writers = pages.writers()
        _replace_pages(folder, list(writers))
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv", index=False)
        for done, (name, write) in enumerate(writers.items()):
            report("Drawing the report", done / len(writers))
            write(folder / name)


def _replace_pages(folder: Path, names: list[str]) -> None:
    """Remove the pages that an earlier run listed, and nothing else: the folder may hold the user's files."""
    register = folder / "fits" / "pages.json"
    try:
        earlier = set(json.loads(register.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        earlier = set()
    for file in [*folder.glob("*.html"), *folder.glob("*/*.html")]:
        if file.relative_to(folder).as_posix() in earlier:
            file.unlink()
    with atomic_path(register) as draft:
        draft.write_text(json.dumps(names), encoding="utf-8")
