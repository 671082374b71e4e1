"""Keeps a mosaic's table of zones current, computing only the periods whose scenes have changed.

A hidden file beside the table says where each period's rows are, and what they were made from.
It is only a shortcut: if it does not fit the table, every period is computed again.
"""

import json
import os
from collections import defaultdict
from contextlib import ExitStack, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from tilestream._version import __version__
from tilestream.io.storage.atomic import replacing
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.zonal.api import table_path
from tilestream.zonal.codes import identity
from tilestream.zonal.statistics import ZonalStatistics
from tilestream.zonal.table import TableSpec, ZoneTable, as_csv


def _digest(*facts: object) -> str:
    return sha256(repr(facts).encode()).hexdigest()[:24]


def _status(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns]


def keep_current(mosaic: str, design: TableSpec, output: str, survey: ZonalStatistics) -> None:
    path = table_path(output, overwrite=True)
    note = path.with_name(f".{path.name}.json")
    catalog = Catalog.at(mosaic).root
    scenes = defaultdict(list)  # the checksums of each period's parts stand for its scenes
    for part in catalog.parts:
        scenes[part.step].append(part.checksum)
    with ExitStack() as stack:
        files = [identity(source, stack) for source in (design.zones, design.names) if source]
    made_from = (
        __version__,
        design,
        files,
        catalog.design,
        catalog.kernels,
        catalog.has_first_chunks,
    )
    wanted = {step: _digest(made_from, step, scenes[step]) for step in sorted(scenes)}
    known: dict[str, Any] = {}
    with suppress(OSError, ValueError, LookupError, TypeError):
        noted = json.loads(note.read_bytes())
        known = noted["periods"] if noted["format"] == 1 and noted["table"] == _status(path) else {}
    if known and list(known) == list(wanted.values()):
        return

    periods = {}
    with ExitStack() as stack:
        table = ZoneTable(mosaic, design, stack)
        new = stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
        old = stack.enter_context(path.open("rb")) if known else None
        new.write(as_csv([table.columns]))
        for step, digest in wanted.items():
            if old and digest in known:
                old.seek(known[digest][0])
                data = old.read(known[digest][1])
            else:
                rows = list(table.rows(table.steps[step], survey))
                data = as_csv(rows if any(row[4] for row in rows) or not table.steps[1:] else [])
            periods[digest] = new.tell(), new.write(data)
        new.flush()
        os.fsync(new.fileno())
    with replacing(note) as draft:
        draft.write_text(json.dumps({"format": 1, "table": _status(path), "periods": periods}))
