import sys

from aapo.cli import main

sys.exit(main())
