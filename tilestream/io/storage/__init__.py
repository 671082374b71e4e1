"""Files and folders, on a disk or in an object store, whatever they hold."""
