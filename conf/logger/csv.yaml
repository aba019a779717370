# The loss curves, in curves/version_N/metrics.csv of the run's folder.
csv:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: curves
