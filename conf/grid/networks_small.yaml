# @package _global_
# A corner of Marikkar et al.'s Table I, for both networks. For experiment=marikkar.
hydra:
  sweeper:
    params:
      model: cnn,lstm
      model.learning_rate: 0.01,0.005
      model.dense_layers: 1,2
      model.dense_units: 8,16
