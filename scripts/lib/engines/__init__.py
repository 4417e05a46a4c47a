"""This package starts real container engines, and checks that they can use a mount."""
