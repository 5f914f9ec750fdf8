"""`python -m carmajax` is the `carmajax` command."""

import sys

from carmajax.cli import main

if __name__ == "__main__":
    sys.exit(main())
