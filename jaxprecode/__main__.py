"""`python -m jaxprecode`."""

from jaxprecode.cli import run

if __name__ == "__main__":
    run()
