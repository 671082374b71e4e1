"""Runs plans on devices.

`scheduler` admits tasks as threads and memory come free. Three kinds of work use it: a recipe's
passes over a scene (`passes`, `tiles`), the warp of scenes onto a mosaic's grid (`warps`,
`warp_tasks`, `panels`), and the compositing of stacks (`compositor`). `events` and `timeline`
report on a run.
"""
