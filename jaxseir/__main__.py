import sys

from jaxseir.cli import main

sys.exit(main())
