import sys

from fem_inverse.cli.main import main

sys.exit(main())
