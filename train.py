"""The same as `deviopt train`."""

import sys

from deviopt.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
