"""`python -m boundfit` is the `boundfit` command."""

from boundfit.cli import main

if __name__ == "__main__":
    main()
