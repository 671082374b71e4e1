"""This package opens the scenes and products that a mosaic is made from.

- `addresses` names each scene of a call by the source that the mosaic records for it.
- `sources` opens scenes, and `cache` keeps some of them open.
- `variables` finds what a mosaic takes from a scene, and `identity` whether the scene has changed.
- `survey` finds where scenes lie on the mosaic, and `warping` plans their warps onto it.
"""
