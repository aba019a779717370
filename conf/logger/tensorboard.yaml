# A logger without a save_dir writes into the run's folder.
tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  name: ""
  version: ""
  default_hp_metric: false
