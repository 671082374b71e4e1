"""Planning works out everything about a run before it starts, and runs nothing itself.

Each part imports only from those listed before it:

- `graph` describes the values that a run computes. `resolve` builds a graph from a recipe and a
  scene. `bundle` and `resampling` are small modules that several parts share.
- `schedule` splits the graph into passes over the scene, and each pass into launches.
- `codegen` writes the OpenCL C of those launches.
- `memory` chooses tiles and buffer sizes that fit the memory budget.
- `planner` puts these together as a `Plan`.
- `mosaic` plans the warping of scenes onto a mosaic's grid, and their compositing.
"""
