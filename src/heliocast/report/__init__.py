"""Comparing runs on their common rows: a leaderboard, tables and one page."""
