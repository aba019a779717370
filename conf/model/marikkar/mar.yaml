model:
  strategy: recursive
  covariates: false
  window: 4
  intercept: false
