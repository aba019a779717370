# Your own nn.Module over the window, and a dense head that also sees the context.
kind: own_encoder
encoder:
  _target_: null
transforms: [clear_sky_index, standardise]
window: 8
context: true
day_of_year: false
dense_layers: 2
dense_units: 64
activation: silu
dropout: 0.05
loss: irradiance
epochs: 6
max_examples: 100000
batch_size: auto
learning_rate: 0.008
weight_decay: 0.2
schedule: one_cycle
drop_period: 10
drop_factor: 0.1
patience: 4
lead_weights: sqrt
criterion: {_target_: null}  # the squared error
optimizer: {_target_: null}  # AdamW
scheduler: {_target_: null}  # as `schedule` says
