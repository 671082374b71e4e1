"""A scene's identity is a digest that changes whenever the scene or an input of its recipe does.

Mosaics record it. So what goes into it must not change, down to the `repr` of each part, or every
stored scene would look changed.
"""

import uuid
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path

import numpy as np

from tilestream.model.dates import parse_time
from tilestream.model.scene import Band, Scene
from tilestream.model.setting import FileRef, Settings
from tilestream.model.swath import Geometry
from tilestream.model.text import MAX_TEXT
from tilestream.mosaics.scenes.variables import is_product
from tilestream.mosaics.storage.records import DATASET_PREFIX, digest

_IDENTITY_DIGITS = 24
_SAMPLES_PER_SIDE = 5  # pixels whose coordinates stand for those of the whole grid


def scene_identity(
    source: str, scene: Scene, grid: Geometry, inputs: Mapping[str, Band], settings: Settings
) -> str:
    """Return the identity of a scene whose variables lie on `grid`.

    `inputs` has every raster that is read for it, by name. A Dataset gets a new identity each time,
    since nothing tells whether its values have changed.
    """
    if source.startswith(DATASET_PREFIX):
        return uuid.uuid4().hex[:_IDENTITY_DIGITS]
    rasters = sorted((name, band.raster.identity()) for name, band in inputs.items())
    # Settings do not change a product, so their files are no part of its identity.
    files = () if is_product(scene) else _small_file_digests(settings)
    moment = parse_time("its datetime", scene.datetime) if scene.datetime else None
    facts = (scene.id, scene.sensor, moment, grid.shape, _sample_coordinates(grid), rasters, files)
    return digest(repr(facts), _IDENTITY_DIGITS)


def _sample_coordinates(grid: Geometry) -> list[str]:
    """Return the coordinates of a few pixels that are spread over a grid, as text.

    They are needed because a scene's coordinates can be corrected while its bands stay the same.
    """
    height, width = grid.shape
    rows, cols = np.meshgrid(
        np.linspace(0.5, height - 0.5, _SAMPLES_PER_SIDE),
        np.linspace(0.5, width - 0.5, _SAMPLES_PER_SIDE),
    )
    coordinates = np.ravel(grid.locate(cols, rows))
    return [f"{coordinate:.6f}" for coordinate in coordinates]


def _small_file_digests(settings: Settings) -> list[str]:
    """Return digests of the small files that settings name, such as legends and tables.

    No raster's identity shows a change to those.
    """
    digests = []
    for name in sorted(settings):
        setting = settings[name]
        # A file with options, such as `file.csv,units=x`, is left out, and must stay so: one more
        # digest would make every stored scene look changed.
        if not isinstance(setting, FileRef) or setting.options:
            continue
        path = Path(setting.location)
        if path.is_absolute() and path.is_file() and path.stat().st_size <= MAX_TEXT:
            digests.append(sha256(path.read_bytes()).hexdigest())
    return digests
