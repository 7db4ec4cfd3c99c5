import sys

from otr_gpu.cli import main

sys.exit(main())
