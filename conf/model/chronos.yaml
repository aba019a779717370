# Amazon's foundation model for time series, with no training. It needs the extra `chronos`.
kind: chronos
checkpoint: amazon/chronos-2
window: 512
night: drop
