"""`python train.py model=lstm` is `heliocast train model=lstm`, with its own set-up."""

import sys

if __name__ == "__main__":
    from scripts.environment import enter_environment

    enter_environment()

    from heliocast.cli.main import run_and_exit

    run_and_exit(["train", *sys.argv[1:]])
