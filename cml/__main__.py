"""python -m cml."""

import sys

from cml.cli.main import main

sys.exit(main())
