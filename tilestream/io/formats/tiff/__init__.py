"""The reading of TIFF files, on a disk or at a URL."""
