# @package _global_
# Hans and Klages, section 6.9: 847 settings. For experiment=hans_klages.
hydra:
  sweeper:
    params:
      model: snnr
      model.window: range(1,12)
      model.seasons: range(1,8)
      model.neighbours: range(10,21)
