# @package _global_
# Hans and Klages, Table 1d, by a count of neighbours. For experiment=hans_klages.
hydra:
  sweeper:
    params:
      model: snnr
      model.transforms: "[],[transmissivity]"
      model.night: keep,clock
      split.train_length: 14d,30d,60d
      model.window: range(1,12)
      model.seasons: range(1,8)
      model.weights: uniform,distance
      model.neighbours: range(1,21)
