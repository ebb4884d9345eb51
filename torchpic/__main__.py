"""``python -m torchpic``, which is also how ``torchrun`` starts it."""

import sys

from torchpic.cli import main

if __name__ == "__main__":
    sys.exit(main())
