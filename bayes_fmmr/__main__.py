"""`python -m bayes_fmmr` is the command `bayes-fmmr`."""

from bayes_fmmr.cli import main

if __name__ == "__main__":
    main()
