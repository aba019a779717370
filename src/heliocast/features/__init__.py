"""The timeline, its transforms and named features, and the batches that models are fed."""
