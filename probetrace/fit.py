"""`python -m probetrace.fit`"""

from probetrace.commands.fit import main

if __name__ == "__main__":
    raise SystemExit(main())
