"""This package puts many scenes on one grid and calendar, and keeps that mosaic current.

`api` has the public functions. A call of `mosaic` is a `request`, which `update` carries out:

1. `scenes/` opens the call's scenes, and finds where they lie.
2. `versions` decides which scenes join the mosaic and which leave it. `specs` gives a new mosaic
   its spec, and `rebuild` an existing one another.
3. `revision` records that in the catalog, and lists the observations and chunks to make.
4. `commit` has `compute/` make them, and `storage/` move them in.

`notes` and `staleness` give the warnings, and `prune` removes stored observations.
"""
