"""Pictures of forecast tables."""
