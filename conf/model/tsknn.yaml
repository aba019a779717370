# What followed the stretches of the last weeks that are nearest to the last day.
kind: tsknn
transforms: []
days: 21
neighbours: [3, 5, 7]
multi_step: recursive
deduct_mean: true
