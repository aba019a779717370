"""The models: one file each, named as in its YAML file's `kind`."""
