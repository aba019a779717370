diary:
  _target_: rigged.DiaryLogger
  diary: diary.txt
