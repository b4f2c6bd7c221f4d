"""`python -m edge_controller` is `edge-controller`."""

from edge_controller.cli.main import main

if __name__ == "__main__":
    main()
