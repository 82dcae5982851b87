#!/usr/bin/env python3
"""Prints the last four routers before a reflector whose rule is path-identifier.rule."""

import sys

from gateway import reflect

found = reflect(sys.argv[1])["attributes"]
print(" > ".join(found[f"hop{number}"] for number in [4, 3, 2, 1] if found[f"hop{number}"]))
