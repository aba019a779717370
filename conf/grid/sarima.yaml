# @package _global_
# Hans and Klages, Table 1c. For experiment=hans_klages.
hydra:
  sweeper:
    params:
      model: sarima
      model.transforms: "[],[transmissivity]"
      model.night: keep,clock
      split.train_length: 14d,30d,60d
      model.p: 0,1,3
      model.d: 0,1
      model.q: 0,1,3
      model.seasonal_p: 0,1,2,3
      model.seasonal_d: 0,1
      model.seasonal_q: 0,1,2,3
