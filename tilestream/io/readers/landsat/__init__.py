"""The reader of Landsat 4 to 9."""
