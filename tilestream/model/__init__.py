"""The plain, typed data that all other packages share. Nothing here opens a device or a raster."""
