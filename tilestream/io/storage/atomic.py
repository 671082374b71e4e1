"""Files and folders that are written under another name, and take their place once whole."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tilestream.io.storage.destination import check_outside_stores, write_errors
from tilestream.io.storage.files import File, PathOrUrl
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError


def check_replaceable(path: PathOrUrl, is_ours: Callable[[Path], bool], overwrite: bool) -> None:
    if isinstance(path, Path):
        check_outside_stores(path)
    elif path.is_web or ".zarr/" in str(path):
        raise InputError(f"{path} is on a web server or within a store; choose another output")
    with write_errors(str(path)), ExitStack() as stack:
        if not path.exists():
            return
        if not is_ours(File.at(path).fetched(stack).path):
            raise InputError(f"{path} exists and is not tilestream's; choose another output")
    if not overwrite:
        raise InputError(f"{path} exists already; use --overwrite to replace it")


@contextmanager
def replacing(path: PathOrUrl) -> Iterator[Path]:
    """The name of a draft, which takes the place of `path` unless the block fails."""
    with write_errors(str(path)):
        beside = path.parent if isinstance(path, Path) else None
        if beside:
            beside.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(".partial", ".", beside) as folder:
            yield (draft := Path(folder, f"draft{path.suffix}"))
            if isinstance(path, Remote):
                path.fs.put_file(str(draft), path.path)
            elif draft.is_dir():
                _swap(draft, path)
            else:
                draft.replace(path)


def _swap(draft: Path, folder: Path) -> None:
    """What was there goes into the draft's own folder, to be removed with it."""
    old = draft.with_name("replaced")
    try:
        if folder.exists():
            folder.rename(old)
        draft.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
