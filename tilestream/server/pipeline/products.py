"""Where a pipeline's products go. These calls block."""

import re
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

from tilestream.io.readers.registry import installed_readers
from tilestream.io.storage.destination import destination, flush, write_errors
from tilestream.io.storage.locations import filesystem, is_url, redact
from tilestream.model.errors import InputError
from tilestream.server.pipeline.ledger import Job, Ledger


def free_name(folder: str, job: Job, ledger: Ledger) -> str:
    """The scene's own, unless another job or an earlier daemon has used that."""
    name = redact(job.source).rpartition("/")[2][:250]
    stem = installed_readers().without_suffixes(name)
    stem = re.sub(r"[^\w.+-]+", "_", stem).strip("._-").encode()[:200].decode(errors="ignore")
    fs, root = filesystem(folder)
    names = (f"{stem or 'scene'}{f'-{n}' * (n > 1)}.zarr" for n in count(1))
    with write_errors(folder):
        unused = (name for name in names if not ledger.has_product(job.pipeline, name))
        return next(name for name in unused if not fs.exists(f"{root}/{name}"))


def make_durable(product: str) -> None:
    """Object stores have done so by the time that they answer."""
    if not is_url(product):
        path = Path(product)
        with write_errors(product):
            flush([*path.rglob("*"), path, path.parent, path.parent.parent])


def discard(product: str, finished: bool = False) -> None:
    """Deletes what is staged, and perhaps the `finished` store; but nothing that is not ours."""
    with suppress(InputError), write_errors(product), closing(destination(product)) as place:
        found = place.existing_provenance()
        place.begin()
        place.abandon()
        if found and finished:
            place.own_chunks(place.final, found.get("arrays", ()))
            place.fs.rm(place.final, recursive=True)
