# @package _global_
# Lauret et al.: the hourly clear-sky index, 1 to 6 hours ahead; a year to train and one to test.
data:
  step: 1h+
  clear_sky: bird
horizon: 6h
split:
  test_length: 365d
  train_length: 365d
score:
  max_zenith: 80
  rank_by: nrmse
model:
  night: drop
  night_zenith: 80
  covariates: false

hydra:
  sweeper:
    params:
      model: persistence,climatology,ar,mlp,gp,svr
