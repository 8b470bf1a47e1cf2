"""From an ImageNet validation folder to the paper's figures: python reproduce_imagenet.py --data DIR

Takes every flag of `setvalued reproduce`; see --help.
"""

import sys

from setvalued_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", "imagenet", *sys.argv[1:]]))
