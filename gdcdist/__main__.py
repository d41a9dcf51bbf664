"""``python -m gdcdist``."""

from gdcdist._cli import run

if __name__ == "__main__":
    run()
