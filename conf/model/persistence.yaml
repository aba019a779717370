# The last value. On the clear-sky index, this is smart persistence.
kind: persistence
