"""The reader of folders of Sentinel-2 and HLS bands."""
