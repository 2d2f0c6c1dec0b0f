"""Finding a table's header among its first rows: below titles, in several rows, or with spanning names."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import compress, groupby, pairwise

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.values import is_missing, is_word

Row = list[str]
_NUMBER = re.compile(r"[+-]?\d*[.,]?\d+([eE][+-]?\d+)?")
_FRACTION = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*([eE][+-]?\d+)?")
_NUMBERED = r"(bio|tech)?[\W_]*(rep(l(icate)?)?|repeat|exp(eriment|t)?|run|trial|well|plate|set)[\W_]*\d{1,2}"
_REPLICATE = re.compile(rf"(?i){_NUMBERED}|([nry#]|\w+:y)[\W_]*\d{{1,2}}|[a-h]|i{{1,3}}")
_MOST_ROWS = 10  # of titles above a spanning header, or of descriptions below a header
_WIDEST = 5_000  # table whose names may span


@dataclass
class Header:
    names: Row
    place: int  # its row
    start: int  # the row of the first cells
    stacked: list[Row] = field(default_factory=list)  # further rows, which describe the columns
    spans: bool = False  # whether names stood once over several columns, which then are replicates
    n_described: int = 0  # the first columns, if the file's format says that they describe the rows


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")


def filled(row: Row) -> set[int]:
    return set(compress(range(len(row)), map(str.strip, row)))


def _numeric(row: Row) -> set[int]:
    return {place for place, cell in enumerate(row[:200]) if _NUMBER.fullmatch(cell.strip())}


def find_header(head: list[Row], account: Account) -> Header:
    places = [place for place, row in enumerate(head) if any(map(str.strip, row)) and not is_comment(row)]
    if not places:
        raise account.error("is empty. Give a table with a header row and a row per line.")
    header = _spanning_header(head, places[: 4 * _MOST_ROWS])
    if header is None:
        header = _plain_header(head, places)
        names = header.names[1:200]
        if sum(bool(_FRACTION.fullmatch(name)) for name in names) > len(names) / 2:
            raise account.error(
                f"has no header: it starts with {listing(header.names, 3)}. Add a row of names."
            )
        _add_stacked(header, head[header.start :])
    if skipped := list(filter(filled, head[: header.place])):  # not quoted, as a title may name a patient
        account.note(f"skipped {count(skipped, 'row')} above the header.")
    if header.spans:
        account.note("took each name in the header for the columns below it, up to the next name.")
    if names := [row[0].strip() for row in header.stacked]:
        say = account.note if len(names) > 1 else account.warn  # one may be a line whose measurements failed
        say(f"took {count(names, 'row')} under the header to describe the columns ({listing(names)}).")
    return header


def _plain_header(head: list[Row], places: list[int]) -> Header:
    """The first of the rows at these `places` that names the columns in use, or most of them."""
    body = [head[place] for place in places[len(places) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    used = set(sorted(set().union(*map(filled, body)))[1:])
    numeric = set().union(*map(_numeric, body[: 20 if width > 200 else None]))

    def names_numbers(row: Row) -> bool:
        return filled(row) >= used and bool(numeric) and len(_numeric(row)) <= len(numeric) / 2

    for place, following in zip(places, [*places[1:], places[-1]], strict=True):
        row = head[place]
        if filled(row) >= used:
            break
        if len(row) == len(filled(row)) == width - 1:  # R gives no name to the column of row names
            row = ["", *row]
        mostly = len(filled(row) & used) > len(used) / 2 and (numeric or len(head[place]) > 1)
        if mostly and not names_numbers(head[following]):
            break
    else:
        place = places[0]
        row = head[place]
    above = head[place - 1] if place else []
    if is_comment(above) and len(above) == width and names_numbers(above) and not names_numbers(row):
        place -= 1
        row = [above[0].lstrip("# "), *above[1:]]
    padding = width - len(row) if max(used, default=0) < len(row) else 0
    return Header([name.strip() for name in row] + [""] * padding, place, place + 1)


def _add_stacked(header: Header, below: list[Row]) -> None:
    """Take up the rows of words that stand between the header and a matrix.

    The last of them may be empty but for the names of the first columns, as pandas and Sanger write it.
    """
    start = next((number for number, row in enumerate(below) if len(_numeric(row) - {0}) >= 2), 0)
    body = below[start : start + 20]
    if not 0 < start <= _MOST_ROWS or len(body) < 2:
        return
    matrix = sorted(set().union(*map(_numeric, body)) - {0})
    values = [row[place] for row in body for place in matrix if place < len(row)]
    # Names that happen to be numbers, such as 697 and 5637, make no matrix.
    if 2 * len(matrix) < len(header.names[1:200]) or sum(map(is_word, values)) > 0.05 * len(values):
        return
    for row in below[:start]:
        if is_comment(row) or len(row) > len(header.names) or not filled(row):
            return
        cells = [row[place] for place in matrix if place < len(row) and not is_missing(row[place])]
        has_letters = re.search(r"[^\W\deE]", "".join(cells))
        if len(cells) > len(matrix) / 2 and all(map(is_word, cells)) and has_letters:
            header.stacked.append(row)
            header.start += 1
            continue
        if header.stacked and (n_named := max(filled(row)) + 1) <= matrix[0]:
            header.stacked.append(header.names)  # whose first cell named that row, as the others' do
            header.names = [name.strip() for name in row[:n_named]] + header.names[n_named:]
            header.start += 1
        return


def _spanning_header(head: list[Row], places: list[int]) -> Header | None:
    """One whose names each stand over several columns, as in GraphPad Prism or with merged cells."""
    width = max(len(head[place]) for place in places)
    if not 2 < width <= _WIDEST:
        return None
    rows = [[cell.strip() for cell in head[place]] + [""] * (width - len(head[place])) for place in places]
    used = sorted(set().union(*map(filled, rows)))
    for number, (top, below) in enumerate(pairwise(rows[:-1][:_MOST_ROWS])):
        named = set(top[used[0] + 1 :]) - {""}
        if not named:
            continue
        # R's write.table leaves out the header's first cell, not its last.
        if len(named) >= len(used) - 1 or (all(top[:-1]) and len(head[places[number]]) < width):
            return None
        body = rows[number + 2 :]
        values = [column for column in used[1:] if _holds_numbers([row[column] for row in body])]
        if len(values) < 2 or _holds_numbers([top[column] for column in values], whole=False):
            return None
        first = values[0]
        if not top[first]:
            continue
        columns = used[used.index(first) :]
        names = top.copy()
        for left, column in pairwise(columns):
            names[column] = top[column] or names[left]
        groups = [[below[column] for column in group] for _, group in groupby(columns, names.__getitem__)]
        if _are_subcolumns(groups):
            # pandas gives the names of the first columns in a row of their own.
            third = not any(body[0][first:]) and (names == top or not any(below[:first]))
            labels = [lower or upper for upper, lower in zip(top, body[0] if third else below, strict=True)]
            names = labels[:first] + _joined(names, below, max(groups, key=len))[first:]
            spans = len(set(names) - {""}) < len(filled(names))
            return Header(names, places[number], places[number + 1 + third] + 1, spans=spans)
        if names == top:
            return None
        # One name missing is no span: each must have columns of its own below it.
        if min(map(len, groups)) > 1 and not _starts_with_names([below, *body], values):
            return Header(names, places[number], places[number] + 1, spans=True)
    return None


def _are_subcolumns(groups: list[Row]) -> bool:
    """Whether the row under the names repeats its own under each. Otherwise it is the header, or data."""
    parts = [part for group in groups for part in group if part]
    longest = max(groups, key=len)
    if len(groups) < 2 or len(longest) < 2 or any(len(set(group)) < len(group) for group in groups):
        return False
    if all(map(is_word, parts)):
        return len(set(parts)) <= 2 * len(parts) / 3 or all(re.search(r"(?i):y\d+$", part) for part in parts)
    return all(group == longest[: len(group)] for group in groups)


def _joined(names: Row, below: Row, parts: Row) -> Row:
    """Both rows' names, without the one that only numbers the replicates. `parts` stand under one name."""
    if parts == [*map(str, range(1, len(parts) + 1))] or all(map(_REPLICATE.fullmatch, parts)):
        return names
    if re.fullmatch(_NUMBERED, names[-1] or names[-2], re.IGNORECASE):
        return below
    return [f"{name} {part}".strip() for name, part in zip(names, below, strict=True)]


def _holds_numbers(cells: Row, whole: bool = True) -> bool:
    """Without `whole`, whole numbers do not count: they may be names."""
    given = [cell for cell in cells if not is_missing(cell)]
    return sum(not is_word(cell) and (whole or not cell.isdigit()) for cell in given) > len(given) / 2


def _starts_with_names(rows: list[Row], columns: list[int]) -> bool:
    """Whether the first row holds names in these columns, be they numbers such as the IDs of drugs."""
    picked = [[row[column] for column in columns] for row in rows]
    first = next(cells for cells in picked if not all(map(is_missing, cells)))
    values = [cell for cells in picked[1:] for cell in cells]
    if all(map(str.isdigit, first)) and len(set(first)) == len(first):
        return _holds_numbers(values, whole=False) or min(map(len, first)) > max(map(len, values))
    return not _holds_numbers(first)
