"""Plain typed data: no device, no rasters opened."""
