"""Judging whether high or low responses mean sensitive, when the user does not say."""

import re

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.carried import Traced, fields_of
from bayes_fmmr.data.direction import assumed, follow_direction, is_direction, known
from bayes_fmmr.data.matching import PANEL
from bayes_fmmr.data.measures import direction_of, is_negated
from bayes_fmmr.layouts.responses import Responses
from bayes_fmmr.layouts.sheet import Sheet


def judge_direction(read: Responses, sheet: Sheet, account: Account) -> bool:
    """The measure or the download says so. Anything weaker is an assumption, and the account calls it one."""
    high = direction_of(read.measure) if read.measure else sheet.layout.high_is_sensitive
    if high is not None:
        account.note(known(high, read.measure or sheet.layout.name))
        return high
    if reason := _reason_for_high(read, sheet):
        account.warn(assumed(True, reason))
        return True
    doubtful = is_negated(read.measure or "") or _has_cellminers_lines(read)
    (account.warn if doubtful else account.note)(assumed(False))
    return False


def carried_direction(source: object, traced: Traced, account: Account) -> bool:
    """For responses that were given as another screen's Y."""
    fields = fields_of(source)
    for sentence in filter(is_direction, fields["account"]):
        account.note(sentence)
    return follow_direction(fields["high_is_sensitive"], traced, account)


def _reason_for_high(read: Responses, sheet: Sheet) -> str | None:
    of_columns = {direction_of(str(label), whole_words=True) for label in read.info.index}
    # Numbers and hyphens in a file's name order the files and part the words. They subtract nothing.
    of_file = direction_of(re.sub(r"^[\d\W_]+|-", " ", sheet.name), whole_words=True)
    if of_columns in ({True}, {False}):
        return "by the names of the columns" if of_columns.pop() else None
    if of_file is not None:
        return f"by the name of {sheet.name}" if of_file else None
    if read.turned and _has_cellminers_lines(read):
        return "as in CellMiner's z-scores of activity, whose layout this is"
    return None


def _has_cellminers_lines(read: Responses) -> bool:
    return bool(read.rows.ids.iloc[:, 0].str.match(PANEL).all())
