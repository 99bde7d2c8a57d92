"""`python -m probetrace.sources`"""

from probetrace.commands.sources import main

if __name__ == "__main__":
    raise SystemExit(main())
