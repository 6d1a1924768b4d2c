import sys

from backsim._cli import main

sys.exit(main())
