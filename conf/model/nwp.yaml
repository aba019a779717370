# The newest weather forecast in hand, as it is.
kind: nwp
transforms: []
