# @package _global_
# Kamarianakis et al.: one to eight weeks of history. For experiment=kamarianakis.
hydra:
  sweeper:
    params:
      model: tsknn,sdp,tsknn_ro
      model.days: range(7,57,7)
