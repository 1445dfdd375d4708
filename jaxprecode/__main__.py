"""`python -m jaxprecode`."""

from jaxprecode.cli import main

if __name__ == "__main__":
    main()
