"""Where one grid's pixels fall on another, and other geometry of grids, swaths and the sun."""
