"""What `heliocast report` prints and writes."""
