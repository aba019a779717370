"""Forecasts from a saved model and the latest measurements."""
