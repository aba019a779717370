# A Gaussian process for each lead.
kind: gp
window: 4
day_of_year: false
loss: irradiance
inducing_points: 300
max_examples: 20000
