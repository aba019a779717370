# The mean of what followed the training windows that are nearest to the latest one.
kind: nnr
window: 3
neighbours: 60
radius: null
weights: uniform
max_examples: 20000
