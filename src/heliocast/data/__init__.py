"""From files to checked measurements and weather runs."""
