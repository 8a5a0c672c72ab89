"""Many fits: by group and by window, on local cores or on a cluster."""
