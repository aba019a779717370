_target_: rigged.Constant
level: 0.7
diary: diary.txt
refit: false
