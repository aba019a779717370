diary:
  _target_: rigged.DiaryCallback
  diary: diary.txt
