"""`python -m probetrace.example`"""

from probetrace.commands.example import main

if __name__ == "__main__":
    raise SystemExit(main())
