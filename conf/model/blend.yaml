# A weighted mean of other models. A member is a name, or {model: name, setting: value}.
kind: blend
members: [ar, mlp]
weights: null
