"""A header whose names each stand over several columns, as in GraphPad Prism or with merged cells."""

import re
from itertools import groupby, pairwise

from bayes_fmmr.data.values import is_missing, is_word

Row = list[str]
_NUMBERED = r"(bio|tech)?[\W_]*(rep(l(icate)?)?|repeat|exp(eriment|t)?|run|trial|well|plate|set)[\W_]*\d{1,2}"
_REPLICATE = re.compile(rf"(?i){_NUMBERED}|([nry#]|\w+:y)[\W_]*\d{{1,2}}|[a-h]|i{{1,3}}")
_TITLES = 10  # rows that may stand above the header
_WIDEST = 5_000


def spanning_header(head: list[Row]) -> tuple[int, int, Row] | None:
    """The places of such a header and of the first cells, and each column's name. Replicates share one."""
    places = [place for place, row in enumerate(head[: 4 * _TITLES]) if any(map(str.strip, row))]
    width = max((len(head[place]) for place in places), default=0)
    if not 2 < width <= _WIDEST:
        return None
    rows = [[cell.strip() for cell in head[place]] + [""] * (width - len(head[place])) for place in places]
    used = [column for column in range(width) if any(row[column] for row in rows)]
    for number, (top, below) in enumerate(pairwise(rows[:-1][:_TITLES])):
        named = [cell for cell in top[used[0] + 1 :] if cell]
        if not named or top[used[0]].startswith("#"):
            continue
        # R's write.table leaves out the header's first cell, not its last.
        if len(set(named)) >= len(used) - 1 or (all(top[:-1]) and len(head[places[number]]) < width):
            return None
        body = rows[number + 2 :]
        values = [column for column in used[1:] if _holds_numbers([row[column] for row in body])]
        if len(values) < 2 or _holds_numbers([top[column] for column in values], whole=False):
            return None
        if not top[values[0]]:
            continue
        columns, names = [column for column in used if column >= values[0]], top.copy()
        for left, column in pairwise(columns):
            names[column] = top[column] or names[left]
        groups = [[below[column] for column in group] for _, group in groupby(columns, names.__getitem__)]
        if _are_subcolumns(groups):
            # pandas gives the names of the first columns in a row of their own.
            third = not any(body[0][columns[0] :]) and (names == top or not any(below[: columns[0]]))
            first = [lower or upper for upper, lower in zip(top, body[0] if third else below, strict=True)]
            header = [*first[: columns[0]], *_joined(names, below, groups)[columns[0] :]]
            return places[number], places[number + 1 + third] + 1, header
        # One name missing is no span: each must have columns of its own below it.
        first = next(row for row in [below, *body] if not all(is_missing(row[column]) for column in values))
        if names != top and min(map(len, groups)) > 1 and not _is_header(first, body, values):
            return places[number], places[number] + 1, names
        if names == top:
            return None
    return None


def _are_subcolumns(groups: list[Row]) -> bool:
    """Whether the row under the names repeats its own under each. Otherwise it is the header, or data."""
    parts, longest = [part for group in groups for part in group if part], max(groups, key=len)
    if len(groups) < 2 or len(longest) < 2 or any(len(set(group)) < len(group) for group in groups):
        return False
    if all(map(is_word, parts)):
        return len(set(parts)) <= 2 * len(parts) / 3 or all(re.search(r"(?i):y\d+$", part) for part in parts)
    return all(group == longest[: len(group)] for group in groups)


def _joined(names: Row, below: Row, groups: list[Row]) -> Row:
    """Both rows' names, without the one that only numbers the replicates."""
    longest = max(groups, key=len)
    if longest == [*map(str, range(1, len(longest) + 1))] or all(map(_REPLICATE.fullmatch, longest)):
        return names
    if re.fullmatch(_NUMBERED, names[-1] or names[-2], re.IGNORECASE):
        return below
    return [f"{name} {part}".strip() for name, part in zip(names, below, strict=True)]


def _holds_numbers(cells: Row, whole: bool = True) -> bool:
    """Without `whole`, whole numbers do not count: they may be names."""
    filled = [cell for cell in cells if not is_missing(cell)]
    numbers = [cell for cell in filled if not is_word(cell) and (whole or not cell.isdigit())]
    return len(numbers) > len(filled) / 2


def _is_header(row: Row, body: list[Row], columns: list[int]) -> bool:
    """Whether a row under a title holds names, be they numbers such as the IDs of drugs or lines."""
    cells = [row[column] for column in columns]
    if not _holds_numbers(cells):
        return True
    values = [line[column] for line in body for column in columns]
    if not all(map(str.isdigit, cells)) or len(set(cells)) < len(cells):
        return False
    return _holds_numbers(values, whole=False) or min(map(len, cells)) > max(map(len, values))
