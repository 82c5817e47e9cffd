"""`python -m deviopt`."""

from deviopt.cli.main import main

if __name__ == "__main__":
    main()
