"""Writing an analysis out: its tables, an index, and a page for each drug group and cancer type."""

from bayes_fmmr.analysis.report.pages import Pages
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.saved import save_analysis
from bayes_fmmr.analysis.saved_calls import holds_calls, save_calls
from bayes_fmmr.report.replication import put_section, section_in
from bayes_fmmr.system.files import Drafts, reason, write_csv
from bayes_fmmr.system.progress import progress_bar


def write_all(analysis: Analysis, progress: bool) -> None:
    """The tables and pages replace an earlier run's all together, or not at all."""
    try:
        with progress_bar(progress) as report, Drafts() as drafts:
            report("Answering the questions", None)
            # A replication stands for as long as the calls that it tested.
            tested = section_in(analysis.report) if holds_calls(analysis.folder, analysis._calls) else None
            writers = Pages(analysis).writers()
            analysis._folder.make_way_for(list(writers), drafts)
            for name, table in analysis.tables.items():
                write_csv(table, drafts.path_for(analysis.folder / f"{name}.csv"), index=False)
            for done, (name, write) in enumerate(writers.items()):
                report("Drawing the report", done / len(writers))
                write(draft := drafts.path_for(analysis.folder / name))
                if tested is not None and name == analysis.report.name:
                    put_section(draft, tested)
            save_analysis(analysis, drafts)
            drafts.commit()
            save_calls(analysis.folder, analysis._calls)
    except OSError as error:
        kept = f"The fits are safe in {analysis._folder.fits}: run the same again to write their report."
        raise OSError(error.errno, f"{reason(error)} {kept}") from error
