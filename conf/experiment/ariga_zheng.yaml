# @package _global_
# Ariga and Zheng: tomorrow's total, without (AR) and with (ARX) past weather and the day of year.
data:
  step: 1d
  past: all
horizon: 1d
score:
  rank_by: mae

hydra:
  sweeper:
    params:
      model: moving_average,exponential_smoothing,lasso,svr,lstm
      model.covariates: false,true
