"""The `timeloom` command. It starts here, so that another package called `launch` cannot take its place."""

from importlib import import_module

main = import_module("launch.cli").main

if __name__ == "__main__":
    main()
