model:
  window: 4
  loss: transformed
