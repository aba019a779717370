# @package _global_
# Marikkar et al., Table I. For experiment=marikkar.
hydra:
  sweeper:
    params:
      model: lstm
      model.learning_rate: 0.1,0.05,0.01,0.005
      model.drop_period: 10,30,100,300
      model.lstm_layers: 1,2
      model.lstm_units: 8,16,32,64,128,256
      model.dense_layers: 1,2,3
      model.dense_units: 8,16,32,64,128
      model.epochs: 50,100,300,500
