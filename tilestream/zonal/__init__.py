"""Statistics by zone and by class, of products and mosaics."""
