# @package _global_
# Hans and Klages, Table 1a. For experiment=hans_klages.
hydra:
  sweeper:
    params:
      model: arima
      model.transforms: "[],[transmissivity]"
      model.night: keep,clock,drop
      split.train_length: 1d,3d,7d,14d,30d,60d
      model.p: range(0,11)
      model.d: 0,1,2
      model.q: range(0,11)
