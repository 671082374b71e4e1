"""This package holds what a mosaic stores, and the transactions that change it.

- `records` and `calendar` define what is recorded of a mosaic and of its scenes.
- `catalog` reads and changes the list of scenes, which `catalog_keys` and `partition` cut up.
- `observations` writes and reads each scene's values on the mosaic's grid.
- `metadata` and `overviews` make what other programs read beside the arrays.
- `staging` collects an update's files, and `store` moves them in.
"""
