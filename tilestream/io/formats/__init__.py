"""File formats, with no knowledge of any sensor."""
