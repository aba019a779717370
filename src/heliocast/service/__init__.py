"""Running unattended: the archive, live scores, retraining and the HTTP routes."""
