"""``python -m mvarray``"""

import sys

from mvarray.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
