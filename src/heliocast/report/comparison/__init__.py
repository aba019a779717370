"""What `heliocast report` computes and writes. `compare.py` gives the order of the steps."""
