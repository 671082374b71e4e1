"""What every source of scenes has in common."""

from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple, Protocol

Stamp = tuple[str, int, float, str]  # a file's name within its scene, size, time and any ETag


class FileSignature(NamedTuple):
    """A scene's files, in brief."""

    files: int
    newest: float
    digest: str

    @classmethod
    def of(cls, stamps: Iterable[Stamp]) -> "FileSignature":
        listed = sorted(stamps)
        newest = max((stamp[2] for stamp in listed), default=0.0)
        return cls(len(listed), newest, sha256(repr(listed).encode()).hexdigest()[:16])

    def supersedes(self, old: "FileSignature | None") -> bool:
        """A scene that has only lost files is being deleted, and is not a new version."""
        if old is None:
            return True
        return self.digest != old.digest and (self.files >= old.files or self.newest > old.newest)


class Intake(Protocol):
    """A pipeline's part of the ledger. Its calls block, and any thread may make them."""

    def known(self, address: str) -> FileSignature | None:
        """Of the version that was taken last."""

    def offer(self, address: str, signature: FileSignature) -> bool:
        """Makes a durable job, unless this version has one. False means that the queue is full."""

    def recall(self, key: str) -> str | None: ...

    def remember(self, key: str, value: str) -> None: ...


class Source(Protocol):
    """Looked at again and again, by one thread. A failure is raised, and the next look goes on."""

    name: str  # for people, so without credentials

    def look(self) -> float:
        """Offers the scenes that have become whole, and returns the seconds until the next look."""

    @property
    def arriving(self) -> bool:
        """Whether more scenes are about to be offered, so that a burst is not over."""
