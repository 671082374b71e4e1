"""What a worker's tasks return to the daemon. The results travel as JSON."""

from typing import Any, TypedDict


class StartResult(TypedDict, total=False):
    """What a worker says of itself once it has started. It is empty until one has."""

    device: str  # the name of the one that it computes on
    devices: list[dict[str, Any]]  # all that it has found, as /v1/devices gives them
    kernels: list[dict[str, Any]]  # as /v1/kernels gives them
    warnings: list[str]  # about plugins that it could not load


class ProductResult(TypedDict):
    """What is known of a scene once its product is made."""

    scene_id: str
    acquired: str | None  # in ISO 8601
    grid: str  # text that is equal for products on the same grid
    warnings: list[str]
    stats: dict[str, Any]  # the fields of `Stats`


class MosaicResult(TypedDict):
    """The outcome of one update of a mosaic.

    Attributes
    ----------
    skipped
        For each product that could not be added, by its redacted location, the reason.
    displaced
        The locations of the superseded products that the mosaic does not hold. They were deleted.
    warnings
        The update's warnings, for the log.
    notes
        The warnings about single scenes, for their jobs. Each is a pair of a product's redacted
        location and the text.
    stats
        The fields of `Stats`.
    """

    skipped: dict[str, str]
    displaced: list[str]
    warnings: list[str]
    notes: list[tuple[str, str]]
    stats: dict[str, Any]
