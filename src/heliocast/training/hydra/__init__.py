"""From Hydra's overrides and YAML files to the plain settings of a run."""
