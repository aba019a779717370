# @package _global_
# Marikkar et al.: one-step models on four lags of 10-minute data, applied recursively.
data:
  step: 10min+
horizon: 1h
score:
  rank_by: rmse

hydra:
  sweeper:
    params:
      model: cnn,lstm,ar,mar
