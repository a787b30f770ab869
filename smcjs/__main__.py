"""`python -m smcjs` is the `smcjs` command."""

import sys

from smcjs._cli import main

if __name__ == "__main__":
    sys.exit(main())
