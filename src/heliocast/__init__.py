"""Solar irradiance forecasts from a site's own measurements, with honest scores."""
