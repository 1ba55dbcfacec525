"""`python -m dist_train` is the `dist-train` command."""

from dist_train.cli.app import main

main()
