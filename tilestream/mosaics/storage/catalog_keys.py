"""These keys decide which part of a mosaic's catalog holds a scene, or a row of its index.

A key is a string of binary digits, and keys that begin alike share a part (see `partition`):

    a scene's key:       | period, 16 | first chunk, 24 | digest of its source, 48 |
    a row of the index:  | digest of a name, 48 | the key of a scene with that name, 88 |

So the scenes of a part are of one period and lie near one another, and all the rows for a name
stand together. A scene has a row for each of its names.
"""

from tilestream.model.layer import chunk_of
from tilestream.mosaics.storage.calendar import Calendar
from tilestream.mosaics.storage.records import SceneRecord, digest

STEP_DIGITS = 16
CHUNK_DIGITS = 12  # for the row, and as many for the column
SOURCE_DIGITS = 48
NAME_DIGITS = 48
ROW_DIGITS = NAME_DIGITS + STEP_DIGITS + 2 * CHUNK_DIGITS + SOURCE_DIGITS

_BITS_PER_HEX_DIGIT = 4


def scene_key(scene: SceneRecord, calendar: Calendar) -> str:
    """Return the key of a scene in a mosaic that has this calendar."""
    step = calendar.step(scene.datetime)
    # A scene that lies outside the grid has no chunk, and is filed under the first.
    row, col = chunk_of(scene.footprint[0]) if scene.footprint else (0, 0)
    # Interleaving the digits of row and column (Z-order) gives nearby chunks a common prefix.
    digit_pairs = zip(_binary(row, CHUNK_DIGITS), _binary(col, CHUNK_DIGITS), strict=True)
    place = "".join(row_digit + col_digit for row_digit, col_digit in digit_pairs)
    return _binary(step, STEP_DIGITS) + place + _binary_digest(scene.source, SOURCE_DIGITS)


def step_of(prefix: str) -> int:
    """Return the period's number from a scene's key, or from the prefix of a part of scenes."""
    return int(prefix[:STEP_DIGITS], 2)


def names_of(scene: SceneRecord) -> set[str]:
    """Return the names by which the index finds a scene: its id, source and acquisition."""
    return {scene.id, scene.source, scene.scene_version.acquisition}


def name_digest(name: str) -> str:
    """Return the digits with which the index's rows for a name begin."""
    return _binary_digest(name, NAME_DIGITS)


def index_rows(scene: SceneRecord, key: str) -> list[str]:
    """Return the rows that lead from each of a scene's names to its key."""
    return [name_digest(name) + key for name in names_of(scene)]


def row_to_hex(row: str) -> str:
    """Return a row of the index as it is stored, in hexadecimal digits."""
    return f"{int(row, 2):0{ROW_DIGITS // _BITS_PER_HEX_DIGIT}x}"


def row_from_hex(stored_row: str) -> str:
    """Return a stored row of the index in binary digits."""
    return _binary(int(stored_row, 16), ROW_DIGITS)


def _binary(number: int, digits: int) -> str:
    return f"{number:0{digits}b}"


def _binary_digest(text: str, digits: int) -> str:
    hexadecimal = digest(text, digits // _BITS_PER_HEX_DIGIT)
    return _binary(int(hexadecimal, 16), digits)
