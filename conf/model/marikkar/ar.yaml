model:
  transforms: [standardise]
  strategy: recursive
  covariates: false
  window: 4
  intercept: false
  loss: transformed
