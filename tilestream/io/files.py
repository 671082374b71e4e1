"""The files of a scene, in a folder or in a tar archive."""

import re
import shutil
import tarfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.text import MAX_TEXT, decode

MAX_MEMBERS = 1000
MAX_UNPACKED = 16 << 30


@dataclass(frozen=True)
class File:
    """`size` bytes from `start` of `path`; `label` is where the user would look for it."""

    name: str
    label: str
    path: Path
    start: int
    size: int
    changed: int  # nanoseconds

    @classmethod
    def at(cls, path: Path) -> "File":
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        whole = path.absolute()
        return cls(path.name, str(whole), whole, 0, status.st_size, status.st_mtime_ns)

    @property
    def for_gdal(self) -> str:
        return f"/vsisubfile/{self.start}_{self.size},{self.path}" if self.start else str(self.path)

    def text(self) -> str:
        try:
            with self.path.open("rb") as file:
                file.seek(self.start)
                return decode(file.read(min(self.size, MAX_TEXT + 1)), self.label)
        except OSError as error:
            raise InputError(f"cannot read {self.label}: {error.strerror}") from error


def is_archive(path: Path) -> bool:
    return re.search(r"\.(tar|tgz|tar\.(gz|bz2?|xz))$", path.name, re.I) is not None


def in_folder(folder: Path) -> list[File]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    return [File.at(path) for path in paths if not path.name.startswith(".") and path.is_file()]


def in_archive(path: Path, wanted: Callable[[str], object], stack: ExitStack) -> list[File]:
    """A plain tar is read where it is. A compressed one is unpacked until `stack` closes."""
    whole, files, unpacked = File.at(path), [], 0
    try:
        with path.open("rb") as raw:
            plain = raw.read(262)[257:] == b"ustar"
        folder = None if plain else Path(stack.enter_context(TemporaryDirectory("-tilestream")))
        with tarfile.open(path, "r:" if plain else "r:*") as archive:
            for number, member in enumerate(archive):
                unpacked += member.size
                if number >= MAX_MEMBERS or unpacked > MAX_UNPACKED:
                    raise InputError(f"{path} has over {MAX_MEMBERS} members or over 16 GiB")
                name = PurePosixPath(member.name).name
                if not member.isfile() or name.startswith(".") or not wanted(name):
                    continue
                place, start = whole.path, member.offset_data
                if folder:
                    place, start = folder / f"{number}", 0
                    _unpack(archive, member, place)
                elif member.issparse():
                    raise InputError(f"{path} holds {name} as a sparse file; unpack it first")
                label = f"{whole.label}/{member.name}"
                files.append(File(name, label, place, start, member.size, whole.changed))
            # Reading on to the end checks a compressed stream's checksum.
            while folder and archive.fileobj.read(1 << 20) and unpacked <= MAX_UNPACKED:
                unpacked += 1 << 20
    except (tarfile.TarError, EOFError, zlib.error, OSError) as error:
        if getattr(error, "errno", None) and getattr(error, "filename", None) != str(path):
            raise TilestreamError(f"cannot unpack {path}: {error}; set TMPDIR") from error
        raise InputError(f"{path} is damaged or incomplete, or not a tar archive") from error
    return files


def _unpack(archive: tarfile.TarFile, member: tarfile.TarInfo, place: Path) -> None:
    source = archive.extractfile(member)
    assert source
    with place.open("wb") as target:
        shutil.copyfileobj(source, target, 1 << 20)
