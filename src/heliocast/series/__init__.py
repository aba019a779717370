"""Measurements beside the sun, as arrays, and the transforms of them."""
