"""The parts of scripts/test-drivers."""
