"""Turns a recipe, a scene and settings into the graph of what is to be computed.

- `resolver` builds the graph, by following each output back to what it needs.
- `steps` binds the recipe to the scene, and says which step produces each value.
- `expressions` turns formulas into steps, and `arguments` gives a step's kernel its arguments.
- `inputs` makes the graph's leaves from the scene and from `settings`.
- `output_grid` chooses the product's grid, and `rectify` places a scene by control points.
- `name_checks` and `missing` find and explain the names that are wrong or have no value.

Nothing here runs on a device. It does read: coefficient sets, legends and QA layouts, samples of
bands that state no units, and through `AncillaryData` whatever the settings name.
"""
