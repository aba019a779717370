# The training mean of the clear-sky index.
kind: climatology
