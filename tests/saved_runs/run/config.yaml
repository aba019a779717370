data:
  path: site.csv
  sites: null
  site: null
  latitude: 48.1
  longitude: 11.6
  altitude: 520
  timezone: null
  local_timezone: Europe/Berlin
  label: null
  time: null
  date_order: null
  ghi: null
  unit: null
  scale: null
  step: 1h
  clear_sky: null
  past: null
horizon: null
issue_at: null
hours: null
quantiles:
- 0.1
- 0.9
split:
  test_start: null
  test_end: null
  test_length: 6d
  train_length: null
  validation_length: null
  refit_every: null
score:
  max_zenith: 85
model:
  transforms:
  - clear_sky_index
  - standardise
  strategy: direct
  night: keep
  night_zenith: 90.83
  covariates: true
  refit: true
  kind: mlp
  window: 8
  context: true
  day_of_year: false
  dense_layers: 2
  dense_units: 4
  activation: silu
  dropout: 0.05
  loss: irradiance
  epochs: 2
  batch_size: auto
  learning_rate: 0.008
  weight_decay: 0.2
  schedule: one_cycle
  drop_period: 10
  drop_factor: 0.1
  patience: 4
seed: 0
figures: false
trainer:
  accelerator: cpu
  devices: 1
