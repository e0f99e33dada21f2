"""`python -m nearpoint` is the `nearpoint` command."""

from nearpoint.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
