defaults:
  - _self_
  - model: lstm
  - callbacks: null
  - logger: tensorboard
  - experiment: null
  - grid: null
  # The paper's settings for the model, where the experiment has any.
  - optional model@_global_: ${experiment}/${model}
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data:
  path: null
  sites: null
  site: null
  latitude: null
  longitude: null
  altitude: null
  timezone: null
  local_timezone: null
  label: null
  time: null
  date_order: null
  ghi: null
  unit: null
  scale: null
  step: null
  clear_sky: null
  past: null
  power: null
  counter: null
  where: null
  delay: null
  nwp: null
  nwp_delay: null
  nwp_lead: null
  nwp_columns: null
  nwp_ghi: null
  nwp_time: null
  nwp_issue_time: null
  nwp_timezone: null
  nwp_label: null
  nwp_unit: null

pv:
  kwp: null
  tilt: null
  azimuth: null
  losses: null
  inverter_kw: null

horizon: null
issue_at: null
hours: null
quantiles: ${oc.select:model.default_quantiles,null}

split:
  test_start: null
  test_end: null
  test_length: null
  train_length: null
  validation_length: null
  refit_every: null

score:
  max_zenith: 85

# The keys that every model has. Its own file changes them and adds more.
model:
  transforms: [clear_sky_index]
  strategy: direct
  night: keep
  night_zenith: 90.83
  covariates: true
  refit: true

seed: 0
figures: true

trainer:
  accelerator: cpu
  devices: 1

hydra:
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
