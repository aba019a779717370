# @package _global_
# Marikkar et al., Table I. For experiment=marikkar.
hydra:
  sweeper:
    params:
      model: cnn
      model.learning_rate: 0.1,0.01,0.005,0.001
      model.conv_layers: 1,2
      model.dense_layers: 1,2,3
      model.dense_units: 8,16,50,150,300
      model.kernels: 3,16,80,150
      model.kernel_size: 3,2
      model.batch_size: 16,32,64,128,256,512
      model.pooling: 1,2
      model.epochs: 10,30,100,500
