"""Atomic writes: a file or folder is written under another name, and renamed once complete."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tilestream.io.storage.destination import check_outside_stores, write_errors
from tilestream.io.storage.files import File, PathOrUrl
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError


def check_replaceable(path: PathOrUrl, is_ours: Callable[[Path], bool], overwrite: bool) -> None:
    """Raise `InputError` unless an output file may be written at `path`.

    An existing file may be replaced only if tilestream wrote it and `overwrite` is set. `is_ours`
    tells the former from the file, or from a local copy of a remote one.
    """
    if isinstance(path, Path):
        check_outside_stores(path)
    elif path.is_web or ".zarr/" in str(path):
        raise InputError(f"{path} is on a web server or within a store; choose another output")
    with write_errors(str(path)), ExitStack() as stack:
        if not path.exists():
            return
        local_file = File.at(path).as_local(stack)
        if not is_ours(local_file.path):
            raise InputError(f"{path} exists and is not tilestream's; choose another output")
    if not overwrite:
        raise InputError(f"{path} exists already; use --overwrite to replace it")


@contextmanager
def replacing(path: PathOrUrl) -> Iterator[Path]:
    """Yield a temporary local path, and move what the block writes there to `path`.

    If the block fails, `path` is left as it was. A local `path` may be a file or a folder.
    """
    with write_errors(str(path)):
        parent = None
        if isinstance(path, Path):  # a rename is atomic only within one file system
            parent = path.parent
            parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(suffix=".partial", prefix=".", dir=parent) as folder:
            draft = Path(folder, f"draft{path.suffix}")
            yield draft
            if isinstance(path, Remote):
                path.fs.put_file(str(draft), path.path)
            elif draft.is_dir():
                _replace_folder(draft, path)
            else:
                draft.replace(path)


def _replace_folder(draft: Path, folder: Path) -> None:
    """Rename `draft` to `folder`, and put the old folder back if that fails.

    The old folder is moved into the draft's temporary parent, to be removed with it.
    """
    old = draft.with_name("replaced")
    try:
        if folder.exists():
            folder.rename(old)
        draft.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
