model:
  transforms: [transmissivity]
  strategy: recursive
  window: 3
  neighbours: 15
  seasons: 2
