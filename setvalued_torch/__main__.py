"""`python -m setvalued_torch`, which is also how `torchrun -m` starts the command line."""

from setvalued_torch.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
