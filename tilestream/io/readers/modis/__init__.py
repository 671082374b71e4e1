"""The reader of MODIS surface reflectance and temperature."""
