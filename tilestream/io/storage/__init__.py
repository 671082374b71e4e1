"""Access to files and folders on a disk or at a URL, with no knowledge of their formats."""
