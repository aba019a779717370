model:
  transforms: [standardise]
  window: 7
  day_of_year: ${model.covariates}
