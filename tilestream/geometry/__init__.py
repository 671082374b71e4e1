"""Where one grid's pixels fall on another."""
