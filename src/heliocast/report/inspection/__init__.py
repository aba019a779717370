"""What `heliocast inspect` prints and writes."""
