"""What the commands show: progress, tables, and the file of `--stats`."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tilestream.engine.events import Progress, Stats

DELAY = 1.0  # seconds; shorter work shows no progress
LOG_INTERVAL = 10.0  # seconds between lines, where there is no terminal
_STATS_MARKER = b'"bytes_to_device"'  # by which an earlier file of `--stats` is known


class _ProgressDisplay:
    """Progress on standard error: a bar on a terminal, and elsewhere a line now and then."""

    def __init__(self, quiet: bool, unit: str) -> None:
        self._quiet = quiet
        self._unit = unit
        self._is_terminal = sys.stderr.isatty()
        self._silent_until = time.monotonic() + DELAY
        self._bar: Any = None

    def show(self, progress: Progress) -> None:
        """Show how far the work has come, unless it is too soon."""
        if self._quiet or time.monotonic() < self._silent_until:
            return
        if self._is_terminal:
            self._update_bar(progress)
            return
        self._silent_until = time.monotonic() + LOG_INTERVAL
        if 1 < progress.done < progress.total:
            print(f"{progress.done}/{progress.total} {self._unit}s", file=sys.stderr, flush=True)

    def _update_bar(self, progress: Progress) -> None:
        """Move the bar, which is made and imported only once it is needed."""
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                total=progress.total, initial=progress.done, unit=self._unit, leave=False
            )
        self._bar.update(progress.done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def progress_bar(quiet: bool, unit: str = "tile") -> Iterator[Callable[[Progress], None]]:
    """Give a callback that shows progress during the block, or with `quiet` shows nothing."""
    with closing(_ProgressDisplay(quiet, unit)) as display:
        yield display.show


def print_table(rows: Iterable[Sequence[Any]], indent: str = "") -> None:
    """Print rows of equal length in aligned columns. None is an empty cell."""
    text_rows = []
    for row in rows:
        text_rows.append(["" if cell is None else str(cell) for cell in row])
    widths = [max(map(len, column)) for column in zip(*text_rows, strict=True)]
    for row in text_rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        print(indent + "  ".join(cells).rstrip())


def check_stats_path(location: str | None) -> Path | None:
    """Return the path of `--stats`, if given. Call this before the work, as it may be refused."""
    if not location:
        return None
    from tilestream.io.storage.locations import report_file

    return report_file("--stats", location, _STATS_MARKER)


def write_stats(path: Path, stats: Stats) -> None:
    """Write a run's statistics as JSON, with what limited its speed."""
    content = asdict(stats) | {"limit": stats.limit}
    path.write_text(json.dumps(content, indent=2) + "\n")
