"""What an update has to say about its scenes."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tilestream.mosaics.storage.records import SceneRecord

MOST_NAMED = 20  # scenes, in one message


class Note(NamedTuple):
    """A warning about one scene."""

    scene: SceneRecord
    text: str


def condensed(notes: Iterable[Note]) -> list[str]:
    """Each warning once for all the scenes that it is said of, though names and numbers differ."""
    alike: defaultdict[str, list[str]] = defaultdict(list)
    for scene, text in notes:
        without_names = text.replace(scene.source, "").replace(scene.id, "")
        alike[re.sub(r"[\d.]+", "", without_names)].append(text)
    return [
        f"{first} (and likewise for {len(rest)} more)" if set(rest) - {first} else first
        for first, *rest in alike.values()
    ]


def listed(entries: Sequence[SceneRecord]) -> str:
    """The ids of some scenes, for a message."""
    names = ", ".join(entry.id for entry in entries[:MOST_NAMED])
    more = len(entries) - MOST_NAMED
    return f"{names} and {more} more" if more > 0 else names
