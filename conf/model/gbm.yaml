# Boosted trees on the window, the context and the lead.
kind: gbm
window: 6
day_of_year: false
objective: squared
trees: 600
early_stopping: true
learning_rate: 0.05
leaves: 31
leaf_examples: 100
feature_fraction: 0.5
max_examples: 250000
