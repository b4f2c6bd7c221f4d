"""`python -m hil_rig` is `hil-rig`."""

from hil_rig.cli.main import main

if __name__ == "__main__":
    main()
