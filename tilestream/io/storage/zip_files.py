"""The files in a zip archive, which are unpacked under the same limits as those of a tar."""

import lzma
import os
import re
import shutil
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from zipfile import BadZipFile, ZipFile, ZipInfo

from tilestream.io.storage.file_names import ZARR_DOCUMENTS, is_ignored
from tilestream.io.storage.files import (
    MAX_MEMBERS,
    MAX_UNPACKED,
    UNPACK_BYTES,
    File,
    FileStatus,
    scratch_errors,
    temporary_folder,
)
from tilestream.model.errors import InputError

_ENCRYPTED = 1  # the bit among a member's flags
_LONGEST_NAME = 255  # bytes
_ARCHIVE = re.compile(r"\.(zip|tar|tgz|gz|bz2?|xz|7z|rar)$", re.IGNORECASE)
_FAULTS = (BadZipFile, EOFError, OSError, ValueError, struct.error, zlib.error, lzma.LZMAError)


def holds_zarr(path: Path) -> bool:
    """Return whether a local zip file has a Zarr store in it. One that cannot be read has none."""
    try:
        with ZipFile(path) as archive:
            return any(map(_is_zarr_document, archive.infolist()))
    except (*_FAULTS, NotImplementedError):
        return False


def _is_zarr_document(member: ZipInfo) -> bool:
    return member.filename.rpartition("/")[2] in ZARR_DOCUMENTS


def files_in_zip(
    source: File, is_wanted: Callable[[str], object], stack: ExitStack, expected: str
) -> list[File]:
    """Unpack the files whose names `is_wanted` accepts, from any depth, into one folder.

    That lasts until `stack` closes. An archive with no such file is refused, by a message that
    says what was `expected`.
    """
    path = source.as_local(stack).path
    with scratch_errors(source.label):
        folder = temporary_folder(stack)
    with _reading_errors(source), ZipFile(path) as archive:
        files = []
        for name, member in _chosen(archive.infolist(), source, is_wanted, expected).items():
            _unpack(archive, member, folder / name, source)
            status = FileStatus(member.file_size, f"CRC {member.CRC:08x}, {source.identity()}")
            label = f"{source.label}/{member.filename}"
            files.append(File(name, label, folder / name, known_status=status, is_copy=True))
    return files


def _chosen(
    members: list[ZipInfo], source: File, is_wanted: Callable[[str], object], expected: str
) -> dict[str, ZipInfo]:
    """Return the wanted members by their names without folders, after checking the limits."""
    label = source.label
    if any(map(_is_zarr_document, members)):
        raise InputError(f"{label} holds a Zarr store; download it, and give the local zip file")
    # zipfile unpacks no more of a member than its stated size.
    if len(members) > MAX_MEMBERS or sum(member.file_size for member in members) > MAX_UNPACKED:
        raise InputError(f"{label} has over {MAX_MEMBERS} members or over 16 GiB")

    chosen: dict[str, ZipInfo] = {}
    archives = []
    for member in members:
        path = PurePosixPath(member.filename.replace("\\", "/"))  # as old Windows tools write it
        if not path.name or member.is_dir() or any(map(is_ignored, path.parts)):
            continue
        if _ARCHIVE.search(path.name):
            archives.append(path.name)
        if not is_wanted(path.name):
            continue
        if len(os.fsencode(path.name)) > _LONGEST_NAME:
            raise InputError(f"{label} has a file whose name is over {_LONGEST_NAME} bytes long")
        if member.flag_bits & _ENCRYPTED:
            raise InputError(f"{label} is encrypted; unpack it with its password first")
        if path.name in chosen:
            raise InputError(f"{label} holds {path.name} twice; unpack it, and give one folder")
        chosen[path.name] = member
    if not chosen and archives:
        raise InputError(f"{label} holds another archive, {archives[0]}; unpack it, and give that")
    if not chosen:
        raise InputError(f"{label} holds no {expected}; unpack it, and give the file in it")
    return dict(sorted(chosen.items()))


def _unpack(archive: ZipFile, member: ZipInfo, path: Path, source: File) -> None:
    """Copy one member to a new file, which checks its checksum."""
    with archive.open(member) as packed:
        try:
            with path.open("wb") as target:
                shutil.copyfileobj(packed, target, UNPACK_BYTES)
        except OSError as error:
            if not error.errno:  # bzip2's way to report damage
                raise
            with scratch_errors(source.label):
                raise


@contextmanager
def _reading_errors(source: File) -> Iterator[None]:
    """Report zipfile's failures in the block as `InputError`."""
    try:
        yield
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(
            f"{source.label} is packed by a method that is not read, such as Deflate64; "
            "unpack it first"
        ) from error
    except PermissionError as error:
        raise InputError(f"cannot read {source.label}: {error.strerror}") from error
    except _FAULTS as error:
        raise InputError(f"{source.label} is damaged or incomplete, or not a zip file") from error
