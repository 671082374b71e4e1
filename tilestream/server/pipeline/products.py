"""The naming, flushing and deleting of a pipeline's products. Those calls block."""

import re
from contextlib import closing, suppress
from pathlib import Path

from tilestream.io.readers.registry import installed_readers
from tilestream.io.storage.destination import destination, flush, write_errors
from tilestream.io.storage.locations import filesystem, is_url, redact
from tilestream.model.errors import InputError
from tilestream.server.config import Pipeline
from tilestream.server.pipeline.ledger import Job, Ledger

_MAX_SCENE_NAME_LENGTH = 250  # characters
_MAX_STEM_BYTES = 200  # which leaves room for suffixes, within a file name's 255


def location(pipeline: Pipeline, job: Job) -> str:
    """Return the path or URL of a job's product."""
    return f"{pipeline.products}/{job.product}"


def free_name(folder: str, job: Job, ledger: Ledger) -> str:
    """Return a name for a job's product that no other job, and nothing in the folder, has.

    It is the scene's own name if that is free, and otherwise ends in -2, -3 and so on.
    """
    stem = _stem_of(job.source)
    fs, root = filesystem(folder)
    name = f"{stem}.zarr"
    number = 1
    with write_errors(folder):
        while ledger.has_product(job.pipeline, name) or fs.exists(f"{root}/{name}"):
            number += 1
            name = f"{stem}-{number}.zarr"
    return name


def _stem_of(source: str) -> str:
    """Return the name of a scene's file or folder, without suffixes or awkward characters."""
    name = redact(source).rpartition("/")[2][:_MAX_SCENE_NAME_LENGTH]
    stem = installed_readers().without_suffixes(name)
    stem = re.sub(r"[^\w.+-]+", "_", stem).strip("._-")
    stem = stem.encode()[:_MAX_STEM_BYTES].decode(errors="ignore")  # the cut may split a character
    return stem or "scene"


def make_durable(product: str) -> None:
    """Flush a local product to the disk, with the two folders above it, which may be new.

    An object store has done the like by the time that it answers.
    """
    if is_url(product):
        return
    path = Path(product)
    with write_errors(product):
        flush([*path.rglob("*"), path, path.parent, path.parent.parent])


def discard(product: str, finished: bool = False) -> None:
    """Delete the staged files of a product and, with `finished`, its finished store too.

    A store is left alone if it holds files that tilestream did not write, or is being written.
    """
    with suppress(InputError), write_errors(product), closing(destination(product)) as store:
        provenance = store.existing_provenance()
        store.begin()  # takes the lock, or refuses a store that is being written
        store.abandon()  # deletes the staged files
        if provenance and finished:
            store.own_chunks(store.final, provenance.get("arrays", ()))  # refuses others' files
            store.fs.rm(store.final, recursive=True)
