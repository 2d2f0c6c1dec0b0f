"""Writing an analysis out: its tables and pages, and later a replication of its calls."""

import warnings
from typing import Any

import pandas as pd

from bayes_fmmr.analysis import saved_calls
from bayes_fmmr.errors import InputWarning
from bayes_fmmr.report.replication import write_replication
from bayes_fmmr.report.screen.pages import INDEX, Pages
from bayes_fmmr.report.screen.views import RECEIVER
from bayes_fmmr.system.files import Drafts, atomic_path, write_csv
from bayes_fmmr.system.progress import progress_bar


def draft_report(analysis: Any, drafts: Drafts, progress: bool) -> None:
    """The tables and pages of an `Analysis`."""
    folder = analysis.folder
    with progress_bar(progress) as report:
        report("Answering the questions", None)
        pages = Pages(analysis)
        addresses = pages.addresses
        analysis._folder.make_way_for(addresses, drafts)
        for script in set(folder.glob("groups/*.js")) - {folder / address for address in addresses}:
            if script.read_bytes().startswith(RECEIVER.encode()):  # an earlier run's, and not the user's
                drafts.remove(script)
        for name, table in analysis.tables.items():
            write_csv(table, drafts.path_for(folder / f"{name}.csv"), index=False)
        replication = saved_calls.load_replication(folder, analysis._calls)
        for done, (address, text) in enumerate(pages.contents(replication)):
            report("Drawing the report", done / len(addresses))
            drafts.path_for(folder / address).write_text(text, encoding="utf-8", errors="replace")


def add_replication(analysis: Any, table: pd.DataFrame) -> None:
    """Write the table and its page. The index is written again to show it too, unless an older version's."""
    folder = analysis.folder
    with analysis._folder.held():
        if not saved_calls.holds_calls(folder, analysis._calls):
            message = f"{folder} no longer holds this analysis, so the replication was not added to it."
            warnings.warn(message, InputWarning, stacklevel=4)
            return
        write_csv(table, folder / "replication.csv", index=False)
        write_replication(table, folder / "replication.html")
        if (folder / "fits" / "analysis.npz").is_file() and any(folder.glob("groups/*.js")):
            saved_calls.save_replication(folder, analysis._calls, table)
            text = Pages(analysis).index(table)
            with atomic_path(folder / INDEX) as draft:
                draft.write_text(text, encoding="utf-8", errors="replace")
