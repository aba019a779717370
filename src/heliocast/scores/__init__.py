"""Scores, computed from forecast tables and nothing else."""
