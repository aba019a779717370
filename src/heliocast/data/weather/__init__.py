"""From tables of weather forecasts to checked runs on the grid of the measurements."""
