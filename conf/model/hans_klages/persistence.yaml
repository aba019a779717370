model:
  transforms: [transmissivity]
