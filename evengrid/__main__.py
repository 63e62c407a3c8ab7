import sys

from evengrid.cli.main import main

sys.exit(main())
