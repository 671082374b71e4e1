"""Plans the two steps of a mosaic: warping a scene, and compositing a stack."""
