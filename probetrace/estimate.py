"""`python -m probetrace.estimate`"""

from probetrace.commands.estimate import main

if __name__ == "__main__":
    raise SystemExit(main())
