"""Progress and tables on the terminal."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

from tilestream.engine.events import Progress

DELAY = 1.0  # seconds; shorter work shows no bar
LOG_INTERVAL = 10.0  # seconds between lines, where there is no terminal


@contextmanager
def progress_bar(quiet: bool, unit: str = "tile") -> Iterator[Callable[[Progress], None]]:
    terminal, start = sys.stderr.isatty(), time.monotonic()
    due, bar = start + DELAY, None

    def show(progress: Progress) -> None:
        nonlocal due, bar
        if quiet or time.monotonic() < due:
            return
        if not terminal:
            due = time.monotonic() + LOG_INTERVAL
            if 1 < progress.done < progress.total:
                print(f"{progress.done}/{progress.total} {unit}s", file=sys.stderr, flush=True)
            return
        if bar is None:
            from tqdm import tqdm

            made = tqdm(total=progress.total, initial=progress.done, unit=unit, leave=False)
            bar = stack.enter_context(made)
        bar.update(progress.done - bar.n)

    with ExitStack() as stack:
        yield show


def table(rows: Iterable[Sequence[Any]], indent: str = "") -> None:
    cells = [["" if cell is None else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def stats_file(location: str | None) -> Callable[[Any], object]:
    """Checks the file of `--stats` before the work, and returns what writes it afterwards."""
    from tilestream.io.storage.locations import report_file

    if not location:
        return id
    path = report_file("--stats", location, b'"bytes_to_device"')
    return lambda s: path.write_text(json.dumps(asdict(s) | {"limit": s.limit}, indent=2) + "\n")
