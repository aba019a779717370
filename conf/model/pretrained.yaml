# The network that ships fitted. With epochs above zero, it is fine-tuned on the site.
kind: pretrained
covariates: false
epochs: 0
batch_size: auto
learning_rate: 0.001
weight_decay: 0.0
patience: 4
lead_weights: sqrt
criterion: {_target_: null}  # the squared error
optimizer: {_target_: null}  # AdamW
scheduler: {_target_: null}  # one cycle
