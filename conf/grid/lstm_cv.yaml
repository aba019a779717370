# @package _global_
# Ariga and Zheng's choice of the LSTM, by ten time-ordered folds. For experiment=ariga_zheng.
split:
  validation_folds: 10

hydra:
  sweeper:
    params:
      model: lstm
      model.covariates: "true"
      model.lstm_layers: 1,2
      model.lstm_units: 8,32
      model.dropout: 0.1,0.4
      model.epochs: 5,15
