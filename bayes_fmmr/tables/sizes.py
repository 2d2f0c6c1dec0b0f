"""The size of a table of text, judged from samples of its bytes before any is parsed."""

from dataclasses import dataclass

from bayes_fmmr.data.limits import check_size

WINDOW = 1 << 17  # bytes in one sample


@dataclass
class Gauge:
    """Counts in the samples so far. They are spread over the file, as a header is no guide to the rows."""

    first_row: bytes  # or as much of it as was read
    length: int = 0
    cells: int = 0
    rows: int = 0

    def add(self, sample: bytes) -> None:
        self.length += len(sample)
        self.cells += _cells(sample)
        self.rows += _rows(sample)

    def check(self, length: int, source: str) -> None:
        """Refuse a file of this length, if it is like the samples and above the limits."""
        if self.cells:
            # Rows longer than the samples are measured by the first.
            columns = round(self.cells / self.rows) if self.rows >= 100 else _cells(self.first_row) + 1
            check_size(self.cells * length // self.length // max(columns, 1), columns, source)


def _rows(sample: bytes) -> int:
    return max(sample.count(b"\n"), sample.count(b"\r"))


def _cells(sample: bytes) -> int:
    marks = max(sample.count(mark) for mark in (b",", b"\t", b";", b"|"))
    words = len(sample.split())
    return marks + _rows(sample) if 20 * marks > words else words
