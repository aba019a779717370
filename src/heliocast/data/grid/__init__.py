"""From timestamped samples to a regular UTC grid."""
