"""The parts of the `robust-deconv` command."""
