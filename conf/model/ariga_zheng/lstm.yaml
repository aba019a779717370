model:
  transforms: [standardise]
  window: 7
  day_of_year: ${model.covariates}
  context: false
  lstm_layers: 1
  lstm_units: 32
  dense_layers: 1
  dense_units: 32
  dropout: 0.1
  epochs: 15
  batch_size: 64
  learning_rate: 0.005
  patience: 15
