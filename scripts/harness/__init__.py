"""Runs narfs, Nix and their servers in a scratch folder, apart from the machine's own."""
