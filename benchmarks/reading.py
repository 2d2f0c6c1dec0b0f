"""How fast screens are read, beside pandas.read_csv in the same run: `python -m benchmarks.reading`.

The long table is GDSC2's own, and is measured only when BAYES_FMMR_DATA is set.
"""

import json
import os
import platform
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayes_fmmr import InputWarning, read_screen
from bayes_fmmr.data.screen import as_screen
from bayes_fmmr.datasets import simulate, simulate_planted

RESULTS = Path(__file__).parent / "results" / "reading.json"
Call = Callable[[], object]


def seconds(*calls: Call, repeats: int) -> np.ndarray:
    """(call, 2): the median processor and wall time of each call, taken in turns."""
    times = np.empty((repeats, len(calls), 2))
    for repeat in range(repeats):
        for number, call in enumerate(calls):
            start = np.array([time.process_time(), time.perf_counter()])
            call()
            times[repeat, number] = [time.process_time(), time.perf_counter()] - start
    return np.median(times, axis=0)


def save(frame: pd.DataFrame, path: Path) -> Path:
    pyarrow.csv.write_csv(pa.Table.from_pandas(frame.reset_index(), preserve_index=False), path)
    return path


def cases(folder: Path) -> Iterator[tuple[str, Call, Call]]:
    """Each case's name, the whole of read_screen, and pandas on the large file alone."""
    if os.environ.get("BAYES_FMMR_DATA"):
        gdsc2 = Path(os.environ["BAYES_FMMR_DATA"], "gdsc2")
        long = gdsc2 / "GDSC2_fitted_dose_response_all.csv.gz"
        ours = partial(read_screen, long, gdsc2 / "GDSC_driver_mutations.csv", gdsc2 / "model_list.csv")
        yield "195,277 rows, with mutation list and ID table", ours, partial(pd.read_csv, long)
    screen = simulate_planted(n=1_000, p=18_000)
    responses, X = save(screen.Y, folder / "y.csv"), screen.X.round(5)
    for layout, frame in (("lines in rows", X), ("genes in rows", X.T.rename_axis("gene"))):
        path = save(frame, folder / "x.csv")
        yield (
            f"1,000 x 18,000, {layout}",
            partial(read_screen, responses, path),
            partial(pd.read_csv, path, index_col=0),
        )


def main() -> None:
    warnings.simplefilter("ignore", InputWarning)
    small = simulate()
    checking = seconds(partial(as_screen, small.X, small.Y), repeats=200)[0, 0]
    results: dict[str, object] = {
        "machine": f"{platform.machine()}, {os.cpu_count()} cores",
        "versions": {
            "python": platform.python_version(),
            "pandas": pd.__version__,
            "pyarrow": pa.__version__,
        },
        "as_screen, 450 x 15, milliseconds": round(1000 * checking, 2),
    }
    RESULTS.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, ours, peer in cases(Path(folder)):
            (cpu, wall), (peer_cpu, peer_wall) = seconds(ours, peer, repeats=3)
            figures = {
                "cpu": cpu,
                "wall": wall,
                "pandas_cpu": peer_cpu,
                "pandas_wall": peer_wall,
                "cpu_ratio": cpu / peer_cpu,
            }
            results[name] = {figure: round(value, 2) for figure, value in figures.items()}
            RESULTS.write_text(json.dumps(results, indent=2) + "\n")
    print(RESULTS.read_text())


if __name__ == "__main__":
    main()
