# The mean of the last clear-sky indices.
kind: moving_average
window: 7
