# Support vector regression for each lead.
kind: svr
window: 4
day_of_year: false
loss: irradiance
gamma: auto
cost: auto
epsilon: auto
max_examples: 4000
