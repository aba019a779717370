# ARIMA on the clear-sky index, with the daylight of all days joined.
kind: arima
night: drop
night_zenith: 85
p: 2
d: 0
q: 1
max_examples: 60000
