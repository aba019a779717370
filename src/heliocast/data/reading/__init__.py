"""From a file's bytes to timestamped samples."""
