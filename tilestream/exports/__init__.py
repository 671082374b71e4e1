"""Products as files for other programs: GeoTIFFs, pictures and deliveries."""
