# @package _global_
# Hans and Klages: twelve recursive 15-minute steps, over one test week after 60 days of training.
data:
  step: 15min+
horizon: 3h
split:
  test_length: 7d
  train_length: 60d
  validation_length: 7d
score:
  max_zenith: 90.83
  rank_by: rmse
  reference: persistence transforms=[transmissivity]

hydra:
  sweeper:
    params:
      model: nnr,snnr,arima,sarima,persistence
