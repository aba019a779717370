model:
  transforms: [transmissivity]
  night: keep
  night_zenith: 90.83
