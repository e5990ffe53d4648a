"""`python -m brojax` is the `brojax` command."""

from brojax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
