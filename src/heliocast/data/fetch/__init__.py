"""Downloads, which happen only when `heliocast fetch` or the service is asked for them."""
