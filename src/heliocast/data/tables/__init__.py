"""From the bytes of a file to tables, and from their cells to times and numbers."""
