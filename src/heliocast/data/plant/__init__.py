"""What a plant gives under a clear sky, and under any other."""
