"""This package runs narfs, Nix and their servers in isolation from the machine's settings."""
