model:
  transforms: [standardise, difference]
  strategy: recursive
  covariates: false
  context: false
  window: 4
  conv_layers: 1
  kernels: 16
  kernel_size: 3
  pooling: 2
  dense_layers: 2
  dense_units: 16
  activation: relu
  dropout: 0.0
  loss: transformed
  epochs: 10
  max_examples: null
  batch_size: 256
  learning_rate: 0.005
  weight_decay: 0.0
  schedule: constant
  patience: null  # the paper searches the number of epochs, so all of them run
