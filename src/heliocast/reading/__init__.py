"""From files to stamped samples."""
