# Lightning's own callbacks. They can monitor loss/train and loss/validation.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: loss/validation
  patience: 2
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: loss/validation
learning_rate_monitor:
  _target_: lightning.pytorch.callbacks.LearningRateMonitor
  logging_interval: epoch
