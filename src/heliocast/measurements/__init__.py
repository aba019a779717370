"""Measurements on a UTC grid: checked, and averaged to the step."""
