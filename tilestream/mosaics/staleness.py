"""This module finds the parts of a mosaic that would be made otherwise today, and warns of them.

Such parts are *stale*. They never force or block an update, and a rebuild makes them again. Where a
provenance is None, the scene is from format 1, which recorded none.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from tilestream.model.errors import InputError
from tilestream.mosaics.scenes.sources import Sources
from tilestream.mosaics.storage.records import CatalogRoot, ObservationProvenance, SceneRecord


def is_stale(provenance: ObservationProvenance | None, sources: Sources) -> bool:
    """Return whether an observation would now have other processing, variables or kernels."""
    if provenance is None or provenance.method != sources.processing_digest:
        return True
    if lacks_variables(provenance, sources):
        return True
    return bool(_changed_kernels(provenance.kernels, sources))


def lacks_variables(provenance: ObservationProvenance | None, sources: Sources) -> bool:
    """Return whether an observation lacks a variable that the reducers take, other than flags."""
    if provenance is None:
        return False
    needed = {variable.name for variable in sources.variables if variable.kind != "flags"}
    return not needed.issubset(provenance.variables)


def _changed_kernels(versions: Mapping[str, int], sources: Sources) -> set[str]:
    """Return the names of the kernels whose installed versions differ from these."""
    changed = set()
    for name, version in versions.items():
        with suppress(InputError):  # a plugin may be missing: it is needed only to read a scene
            if sources.setup.registry[name].version != version:
                changed.add(name)
    return changed


def stale_parts_warning(root: CatalogRoot, sources: Sources) -> str | None:
    """Return a warning that names one reason to rebuild a mosaic, or None if there is none."""
    provenances = root.makings.values()
    changed = _changed_kernels(root.kernels, sources)
    for provenance in provenances:
        changed |= _changed_kernels(provenance.kernels, sources)
    if changed:
        return (
            f"{', '.join(sorted(changed))} has changed since parts of the mosaic were made; "
            "--rebuild makes them again"
        )
    if root.has_first_chunks:
        return (
            "parts of the mosaic are from format 1, which needs its scenes and counts the "
            "overlap of one pass twice; --rebuild makes them again"
        )
    if any(is_stale(provenance, sources) for provenance in provenances):
        return (
            "some observations were made with another recipe or other settings; --rebuild "
            "makes them again, if their scenes are in place or are given with it"
        )
    return None


def mixed_products_warning(
    products: Sequence[SceneRecord], earlier_settings: Mapping[str, Any]
) -> str | None:
    """Return a warning about the first product that was made otherwise than the one before it.

    `earlier_settings` are those of the last product that the mosaic took before these. Only the
    settings that two products both have are compared. Return None if they all agree.
    """
    previous = earlier_settings
    for record in products:
        settings = record.product
        shared_names = sorted(previous.keys() & settings.keys())
        differing = [name for name in shared_names if previous[name] != settings[name]]
        if differing:
            in_product = " ".join(f"{name}={settings[name]}" for name in differing)
            in_others = " ".join(f"{name}={previous[name]}" for name in differing)
            return (
                f"{record.id} was made with {in_product}, and other products of the mosaic with "
                f"{in_others}; to have them alike, make them again and use --rebuild"
            )
        previous = settings
    return None
