"""Windows on a timeline: the batches that every model is fed."""
