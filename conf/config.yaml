defaults:
  # data.*, pv.*, split.*, score.*, horizon, seed and the other keys of docs/keys.md, with their
  # defaults. They are declared in heliocast.core, and reach Hydra through its ConfigStore.
  - heliocast_keys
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

quantiles: ${oc.select:model.default_quantiles,null}

# The keys that every model has. Its own file changes them and adds more.
model:
  transforms: [clear_sky_index]
  strategy: direct
  night: keep
  night_zenith: 90.83
  covariates: true
  refit: true

trainer:
  accelerator: cpu
  devices: 1

hydra:
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
