# Not in the paper: the trees, aimed at its score.
model:
  objective: log_ratio
