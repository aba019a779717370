# A linear model of the departures from the mean of each time of day.
kind: ar
transforms: [standardise, ensemble]
loss: transformed
window: auto
intercept: true
day_of_year: false
solver: least_squares
# For solver=gradient.
epochs: 30
batch_size: auto
learning_rate: 0.02
patience: null
lead_weights: sqrt
criterion: {_target_: null}  # the squared error
optimizer: {_target_: null}  # AdamW
scheduler: {_target_: null}  # one cycle
