"""A run folder on disk: config, progress, snapshots. The only code that knows the format."""
