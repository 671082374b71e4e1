"""Scheduling splits a graph into passes over the scene, and each pass into launches.

`passes` is the place to start. For each pass, `launches` then finds the launches that a tile takes,
`tile_inputs` finds the rasters that those read, and `totals` lays out the totals of a reduction.
"""
