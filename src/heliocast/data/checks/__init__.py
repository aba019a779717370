"""Flags, and the checks of a series against the sun."""
