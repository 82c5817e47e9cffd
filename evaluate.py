"""The same as `deviopt evaluate`."""

import sys

from deviopt.cli.main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
