# A mean of the last clear-sky indices whose weights fade with age.
kind: exponential_smoothing
smoothing: 0.3
order: 1
