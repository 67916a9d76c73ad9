"""python -m cmlcount."""

import sys

from cmlcount.command import main

sys.exit(main())
