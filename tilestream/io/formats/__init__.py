"""Readers of file formats, with no knowledge of any sensor."""
