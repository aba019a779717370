# The layers, units, dropout and epochs are the first rank of grid=lstm_cv at tokyo.
model:
  transforms: [standardise]
  window: 7
  day_of_year: ${model.covariates}
  context: false
  lstm_layers: 1
  lstm_units: 8
  dense_layers: 1
  dense_units: 32
  dropout: 0.4
  epochs: 15
  max_examples: null
  batch_size: 64
  learning_rate: 0.005
  patience: null  # a fold that chose its own best epoch would flatter its score
