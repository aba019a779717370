# ARIMA with a season of one day.
kind: sarima
transforms: [transmissivity]
p: 1
d: 0
q: 1
seasonal_p: 1
seasonal_d: 0
seasonal_q: 1
max_examples: 60000
