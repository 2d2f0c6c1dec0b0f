"""How large a table may be. Larger ones are refused before they fill the memory."""

from bayes_fmmr.errors import InputError
from bayes_fmmr.system.machine import memory

MAX_CELLS = 500_000_000
BYTES_PER_CELL = 32  # a float, and the three copies that parsing, aligning and scaling hold at worst


def check_size(rows: int, columns: int, source: str) -> None:
    cells = rows * columns
    if cells < 1_000_000:
        return
    size = f"{source} has about {rows:,} rows and {columns:,} columns"
    remedy = "Keep fewer features (the most variable, say) or fewer lines"
    if cells > MAX_CELLS:
        raise InputError(f"{size}, above the limit of {MAX_CELLS:,} cells. {remedy}.")
    if cells * BYTES_PER_CELL > memory():
        raise InputError(
            f"{size}, which would need {cells * BYTES_PER_CELL / 1e9:.3g} GB of memory; this machine has "
            f"{memory() / 1e9:.3g} GB. {remedy}, or use a larger machine."
        )


def check_bytes(size: int, source: str) -> None:
    """A file is held whole, and again as cells, while it is parsed."""
    if 3 * size > memory():
        raise InputError(
            f"{source} holds at least {size / 1e9:.3g} GB, above a third of this machine's memory. "
            "Keep fewer features or fewer lines, or use a larger machine."
        )
