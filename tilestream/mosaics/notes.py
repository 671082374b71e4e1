"""What an update has to say about its scenes."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from tilestream.mosaics.storage.records import SceneRecord

MOST_NAMED = 20  # scenes, in one message


class NoteKind(Enum):
    """What a note says of its scene."""

    OUTSIDE = auto()  # it lies outside the mosaic's grid
    CLIPPED = auto()  # it lies partly outside
    SUPERSEDED = auto()  # it is left out, since the mosaic has a later version
    REPLACES_OTHER_SOURCE = auto()  # it replaces a version of itself from elsewhere
    REPLACES_SAME_SOURCE = auto()  # it replaces what may be another scene from its own source
    REPAIRED = auto()  # its observation was damaged, and is made again
    FREE_TEXT = auto()  # any warning from its reader, or from planning or running its recipe


class Note(NamedTuple):
    """A warning about one scene. `other` is the id or source of a second one that it names."""

    scene: SceneRecord
    kind: NoteKind
    text: str
    other: str = ""


def condensed(notes: Iterable[Note]) -> list[str]:
    """Return one warning for each set of alike notes, which says how many more there are."""
    alike: defaultdict[tuple[NoteKind, str], list[str]] = defaultdict(list)
    for note in notes:
        alike[note.kind, _pattern(note)].append(note.text)
    return [
        f"{first} (and likewise for {len(rest)} more)" if set(rest) - {first} else first
        for first, *rest in alike.values()
    ]


def _pattern(note: Note) -> str:
    """Return what notes of one kind must also share to be alike.

    That is the second scene that they name, if any. Free text has no fields, so all of its wording
    is compared. In both, the scene's own names and all numbers are left out.
    """
    text = note.text if note.kind is NoteKind.FREE_TEXT else note.other
    without_names = text.replace(note.scene.source, "").replace(note.scene.id, "")
    return re.sub(r"[\d.]+", "", without_names)


def listed(entries: Sequence[SceneRecord]) -> str:
    """The ids of some scenes, for a message."""
    names = ", ".join(entry.id for entry in entries[:MOST_NAMED])
    more = len(entries) - MOST_NAMED
    return f"{names} and {more} more" if more > 0 else names
