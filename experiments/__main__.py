"""Lets `torchrun -m torch_localmo.experiments` start the command."""

from .cli import main

if __name__ == "__main__":
    main()
