"""What every source of scenes has in common.

A source knows a scene by its address, which is a path or a URL, and a version of that scene by the
signature of its files. It offers each new version to an intake, which makes a job of it.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple, Protocol

# A file's name within its scene, its size, its modification time and any ETag. It is a plain tuple,
# since its `repr` goes into the digests that the ledger stores.
Stamp = tuple[str, int, float, str]


class FileSignature(NamedTuple):
    """A summary of a scene's files, which tells one version of the scene from another.

    Attributes
    ----------
    files
        The number of files.
    newest
        Their latest modification time, in seconds since 1970.
    digest
        A hash of all their stamps.
    """

    files: int
    newest: float
    digest: str

    @classmethod
    def of(cls, stamps: Iterable[Stamp]) -> "FileSignature":
        """Return the signature of the files with these stamps, in whatever order they come."""
        ordered = sorted(stamps)
        newest = max((modified for _, _, modified, _ in ordered), default=0.0)
        digest = sha256(repr(ordered).encode()).hexdigest()[:16]
        return cls(len(ordered), newest, digest)

    def supersedes(self, old: "FileSignature | None") -> bool:
        """Return whether this is a new version. `old` is None if the scene was never taken.

        A scene that has only lost files is being deleted, and is not a new version.
        """
        if old is None:
            return True
        has_only_lost_files = self.files < old.files and self.newest <= old.newest
        return self.digest != old.digest and not has_only_lost_files


class Intake(Protocol):
    """A pipeline's part of the ledger, as its sources see it.

    Its calls block, and any thread may make them.
    """

    def known(self, address: str) -> FileSignature | None:
        """Return the signature of the version that was taken last, or None if none was."""

    def offer(self, address: str, signature: FileSignature) -> bool:
        """Make a durable job, unless this version has one. Return False if the queue is full."""

    def recall(self, key: str) -> str | None:
        """Return what `remember` stored under a key, or None."""

    def remember(self, key: str, value: str) -> None:
        """Store a value that must outlast a restart, such as how far a search has come."""


class Source(Protocol):
    """A place where scenes arrive, which one thread looks at again and again.

    A look that fails raises its error, and the next one carries on.
    """

    name: str  # for people, so without credentials

    def look(self) -> float:
        """Offer the scenes that have become complete. Return the seconds until the next look."""

    @property
    def arriving(self) -> bool:
        """Whether more scenes are about to be offered, so that the mosaic should wait for them."""
