"""From tables of measurements to one series on a regular grid."""
