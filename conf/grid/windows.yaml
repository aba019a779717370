# @package _global_
# Ariga and Zheng's windows, without and with weather. For experiment=ariga_zheng.
hydra:
  sweeper:
    params:
      model: lasso,svr,lstm
      model.covariates: false,true
      model.window: 1,7,30,365
