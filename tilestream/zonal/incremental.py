"""A mosaic's table of zones, kept current by computing only the periods whose scenes have changed.

A hidden index beside the table says where each period's rows are, under a digest of all that they
were made from. It is only a shortcut: if it does not fit the table, every period is computed again.
"""

import json
import os
from collections import defaultdict
from contextlib import ExitStack, suppress
from hashlib import sha256
from pathlib import Path

from tilestream._version import __version__
from tilestream.io.storage.atomic import replacing
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.zonal.codes import file_identity
from tilestream.zonal.csv_file import as_csv, check_table_path
from tilestream.zonal.statistics import ZonalStatistics
from tilestream.zonal.table import TableSpec, ZoneTable, has_values

_INDEX_FORMAT = 1

# For the digest of each period, the offset and the length of its rows in the table, in bytes.
_PeriodIndex = dict[str, tuple[int, int]]


def keep_current(mosaic: str, spec: TableSpec, output: str, calculator: ZonalStatistics) -> None:
    """Bring the table at `output` up to date with a mosaic. If it changes, it is replaced whole."""
    path = check_table_path(output, overwrite=True)
    digests = _period_digests(mosaic, spec)
    old_index = _read_index(path)
    if old_index and list(old_index) == list(digests.values()):
        return

    new_index: _PeriodIndex = {}
    with ExitStack() as stack:
        table = ZoneTable(mosaic, spec, stack)
        temporary = stack.enter_context(replacing(path))
        new_file = stack.enter_context(temporary.open("wb"))
        old_file = stack.enter_context(path.open("rb")) if old_index else None
        new_file.write(as_csv([table.columns]))
        for step, digest in digests.items():
            if old_file and digest in old_index:
                offset, length = old_index[digest]
                old_file.seek(offset)
                lines = old_file.read(length)
            else:
                lines = _compute_period(table, step, calculator)
            new_index[digest] = (new_file.tell(), len(lines))
            new_file.write(lines)
        new_file.flush()
        os.fsync(new_file.fileno())
    _write_index(path, new_index)


def _compute_period(table: ZoneTable, step: int, calculator: ZonalStatistics) -> bytes:
    """Return a period's lines of CSV. One without a value has none, unless it is the only one."""
    rows = table.rows(table.steps[step], calculator)
    if has_values(rows) or len(table.steps) == 1:
        return as_csv(rows)
    return b""


def _period_digests(mosaic: str, spec: TableSpec) -> dict[int, str]:
    """Return a digest of all that decides the rows, for each period with scenes, in their order."""
    catalog = Catalog.at(mosaic).root
    checksums_by_step = defaultdict(list)  # those of a period's parts stand for its scenes
    for part in catalog.parts:
        checksums_by_step[part.step].append(part.checksum)
    with ExitStack() as stack:
        files = [file_identity(source, stack) for source in (spec.zones, spec.names) if source]

    common = (__version__, spec, files, catalog.design, catalog.kernels, catalog.has_first_chunks)
    digests = {}
    for step, checksums in sorted(checksums_by_step.items()):
        digests[step] = sha256(repr((common, step, checksums)).encode()).hexdigest()[:24]
    return digests


def _index_path(table: Path) -> Path:
    return table.with_name(f".{table.name}.json")


def _size_and_time(table: Path) -> list[int]:
    """Return what the index keeps of its table, to notice if something else has changed that."""
    status = table.stat()
    return [status.st_size, status.st_mtime_ns]


def _read_index(table: Path) -> _PeriodIndex:
    """Return a table's index, or an empty one if it is missing, damaged or does not fit."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        stored = json.loads(_index_path(table).read_bytes())
        if stored["format"] == _INDEX_FORMAT and stored["table"] == _size_and_time(table):
            return dict(stored["periods"])
    return {}


def _write_index(table: Path, index: _PeriodIndex) -> None:
    """Write the index of a table that has just been replaced."""
    with replacing(_index_path(table)) as temporary:
        stored = {"format": _INDEX_FORMAT, "table": _size_and_time(table), "periods": index}
        temporary.write_text(json.dumps(stored))
