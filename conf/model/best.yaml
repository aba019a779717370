# The most accurate recipe: three architectures and boosted trees, whose errors differ the most.
kind: blend
epochs: 12
max_examples: 250000
members:
  - model: lstm
    epochs: ${model.epochs}
    patience: ${model.epochs}
    max_examples: ${model.max_examples}
  - model: lstm
    window: 16
    lstm_units: 32
    # Given a weather forecast, the target itself is as good to learn as its index, and errs otherwise.
    with_nwp: {transforms: [standardise]}
    dense_units: 128
    learning_rate: 0.005
    epochs: ${model.epochs}
    patience: ${model.epochs}
    max_examples: ${model.max_examples}
  - model: cnn
    window: 16
    conv_layers: 2
    with_nwp: {transforms: [standardise], dense_units: 64, learning_rate: 0.008}
    dense_units: 128
    learning_rate: 0.005
    epochs: ${model.epochs}
    patience: ${model.epochs}
    max_examples: ${model.max_examples}
  - model: mlp
    window: 12
    dense_layers: 3
    with_nwp: {transforms: [standardise]}
    dense_units: 128
    learning_rate: 0.004
    epochs: ${model.epochs}
    patience: ${model.epochs}
    max_examples: ${model.max_examples}
  - {model: gbm}
weights: [1.5, 1, 1, 1, 2]
# Learning quantiles beside the mean sharpens the mean as well.
default_quantiles: [0.1, 0.5, 0.9]
