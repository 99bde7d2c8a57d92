"""`python -m probetrace.sweep`"""

from probetrace.commands.sweep import main

if __name__ == "__main__":
    raise SystemExit(main())
