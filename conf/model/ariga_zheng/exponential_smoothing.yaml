model:
  transforms: []
