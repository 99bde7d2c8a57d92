"""`python -m probetrace.loops`"""

from probetrace.commands.loops import main

if __name__ == "__main__":
    raise SystemExit(main())
