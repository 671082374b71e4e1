"""The computing of an update, on one device, on several, or on a cluster."""
