# @package _global_
# Hans and Klages, Table 1b, by a count of neighbours. For experiment=hans_klages.
hydra:
  sweeper:
    params:
      model: nnr
      model.transforms: "[],[transmissivity]"
      model.night: keep,clock,drop
      split.train_length: 1d,3d,7d,14d,30d,60d
      model.window: range(1,21)
      model.weights: uniform,distance
      model.neighbours: range(1,21)
