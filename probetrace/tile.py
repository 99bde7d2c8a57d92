"""`python -m probetrace.tile`"""

from probetrace.commands.tile import main

if __name__ == "__main__":
    raise SystemExit(main())
