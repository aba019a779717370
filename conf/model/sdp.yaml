# A smooth daily profile of the last weeks.
kind: sdp
transforms: []
days: 21
basis: spline
knots: 15
harmonics: 6
estimator: median
degrees_of_freedom: 4
