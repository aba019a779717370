# Nearest neighbours on the latest window and the same hours of earlier days.
kind: snnr
transforms: [transmissivity]
strategy: recursive
window: 3
seasons: 1
neighbours: 20
radius: null
weights: uniform
max_examples: 20000
