"""`python -m torchgrf`."""

from torchgrf.cli import main

if __name__ == "__main__":
    main()
