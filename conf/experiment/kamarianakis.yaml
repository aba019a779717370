# @package _global_
# Kamarianakis et al.: tomorrow's 10-minute values from 08:00 to 17:00, from the last weeks.
data:
  step: 10min+
horizon: 24h
issue_at: "17:00"
hours: ["08:00", "17:00"]
score:
  rank_by: lnq_r

hydra:
  sweeper:
    params:
      model: seasonal_persistence,tsknn,sdp,tsknn_ro
