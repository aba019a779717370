model:
  transforms: [standardise]
  strategy: recursive
  covariates: false
  context: false
  window: 4
  lstm_layers: 1
  lstm_units: 32
  dense_layers: 1
  dense_units: 32
  activation: relu
  dropout: 0.0
  loss: transformed
  epochs: 50
  max_examples: null
  batch_size: 512
  learning_rate: 0.005
  weight_decay: 0.0
  schedule: step
  drop_period: 10
  patience: null  # the paper searches the number of epochs, so all of them run
