"""Fitting, backtesting and recording a run, under Lightning and Hydra."""
