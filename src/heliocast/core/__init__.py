"""What every stage shares: time, the sun, the target, the keys, errors and atomic files."""
