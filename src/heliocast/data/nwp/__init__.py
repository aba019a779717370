"""Runs of numerical weather prediction (NWP): reading, checking and fetching them."""
