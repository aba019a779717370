# The same time on the last known day.
kind: seasonal_persistence
transforms: []
days: 7
