# The best mix of climatology and persistence at each lead.
kind: cliper
