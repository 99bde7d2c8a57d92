"""`python -m probetrace.report`"""

from probetrace.commands.report import main

if __name__ == "__main__":
    raise SystemExit(main())
