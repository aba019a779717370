# A sparse linear model for each lead.
kind: lasso
window: 8
day_of_year: false
loss: irradiance
alpha: auto
max_examples: 50000
