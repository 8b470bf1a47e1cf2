"""From an ImageNet validation folder to the paper's figures: python reproduce_imagenet.py --data DIR

Takes every flag of `setvalued reproduce`; see --help.
"""

import sys
from pathlib import Path

from setvalued_torch.cli.main import main

CONFIG = Path(__file__).resolve().parents[1] / "configs" / "imagenet.toml"

if __name__ == "__main__":
    sys.exit(main(["reproduce", str(CONFIG), *sys.argv[1:]]))
