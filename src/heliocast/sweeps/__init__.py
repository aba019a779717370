"""Many jobs from one command: the grid, the launchers and the ranking."""
