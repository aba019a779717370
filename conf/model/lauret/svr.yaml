model:
  loss: transformed
