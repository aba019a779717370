# The plain mean of tsknn and sdp.
kind: blend
days: 21
members:
  - {model: tsknn, days: "${model.days}"}
  - {model: sdp, days: "${model.days}"}
weights: null
