"""Notes are an update's warnings about single scenes. Those that are alike are given only once."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from tilestream.mosaics.storage.records import SceneRecord

MAX_NAMED_SCENES = 20  # in one message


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


def free_text_notes(scene: SceneRecord, warnings: Iterable[str]) -> list[Note]:
    """Return a note for each warning that a scene's reader or the planner has given."""
    return [Note(scene, NoteKind.FREE_TEXT, warning) for warning in warnings]


def condensed(notes: Iterable[Note]) -> list[str]:
    """Return one warning for each set of alike notes, which says how many more there are."""
    alike_texts: defaultdict[tuple[NoteKind, str], list[str]] = defaultdict(list)
    for note in notes:
        alike_texts[note.kind, _pattern(note)].append(note.text)

    warnings = []
    for first, *others in alike_texts.values():
        if all(text == first for text in others):
            warnings.append(first)
        else:
            warnings.append(f"{first} (and likewise for {len(others)} more)")
    return warnings


def _pattern(note: Note) -> str:
    """Return what notes of one kind must also share to be alike.

    That is the second scene that they name, if any. Free text has no fields, so all of its wording
    is compared. In both, the scene's own names and all numbers are left out.
    """
    text = note.text if note.kind is NoteKind.FREE_TEXT else note.other
    without_names = text.replace(note.scene.source, "").replace(note.scene.id, "")
    return re.sub(r"[\d.]+", "", without_names)


def join_ids(scenes: Sequence[SceneRecord]) -> str:
    """Join the ids of some scenes for a message. Of many, name the first few and count the rest."""
    ids = ", ".join(scene.id for scene in scenes[:MAX_NAMED_SCENES])
    if len(scenes) > MAX_NAMED_SCENES:
        return f"{ids} and {len(scenes) - MAX_NAMED_SCENES} more"
    return ids
