model:
  strategy: per_lead
  context: false
  window: 4
  dense_layers: 1
  dense_units: 16
  activation: tanh
  dropout: 0.0
  loss: transformed
  epochs: 30
  max_examples: null
  batch_size: 128
  learning_rate: 0.02
  weight_decay: 0.01
  patience: 30
